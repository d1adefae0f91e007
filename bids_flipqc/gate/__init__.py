"""The files on disk, the stored results and the reviews in; a status for each image out."""
