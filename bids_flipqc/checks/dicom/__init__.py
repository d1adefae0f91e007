"""The DICOM check: find each image's source series by its pixels, and compare the two headers."""
