<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="bids_flipqc" time="0" timestamp="2026-12-25T11:41:48" hostname="localhost" tests="15" failures="0" errors="0" skipped="1">
    <testcase classname="dataset" name="dataset" time="0" />
    <testcase classname="sub-01" name="sub-01/anat/sub-01_T1w.nii.gz" time="0" />
    <testcase classname="sub-01" name="sub-01/func/sub-01_task-rest_bold.nii.gz" time="0">
      <system-out>sub-01/func/sub-01_task-rest_bold.nii.gz: local_dropout: Signal is lost in 1,000 voxels around voxel (20, 34, 34), in slices 30-39 of volumes 5-6. The largest loss lies in Left half, in the left hemisphere, at MNI (-43, -20, 25). Inspect it in the report, then correct it or accept it in the reviews file.
sub-01/func/sub-01_task-rest_bold.nii.gz: slice_artifact: The signal is abnormal in slice 21 of volume 9. Inspect it in the report, then correct it or accept it in the reviews file.
sub-01/func/sub-01_task-rest_bold.nii.gz: motion: The head moved by over 0.5 mm at volume 12. The largest movement between volumes is 1.05 mm. Check the run thoroughly. Inspect it in the report, then correct it or accept it in the reviews file. [accepted: Small movements]</system-out>
    </testcase>
    <testcase classname="sub-02" name="sub-02/anat/sub-02_T1w.nii.gz" time="0" />
    <testcase classname="sub-02" name="sub-02/anat/sub-02_mod-T1w_defacemask.nii.gz" time="0">
      <system-out>sub-02/anat/sub-02_mod-T1w_defacemask.nii.gz: repair_unconfirmed: A repair left this open. It is mirrored together with sub-02_T1w.nii.gz, but its voxels do not show whether it had that fault. If it was made from an unmirrored copy, keep the original. Check it against the source scans, correct it if need be, and accept it.</system-out>
    </testcase>
    <testcase classname="sub-02" name="sub-02/fmap/sub-02_magnitude1.nii.gz" time="0">
      <system-out>sub-02/fmap/sub-02_magnitude1.nii.gz: repair_unconfirmed: A repair left this open. Its PhaseEncodingDirection, i, is along i, the axis that is reversed. It is unchanged. Reverse it if it described the mirrored voxels, and not the true ones. Check it against the source scans, correct it if need be, and accept it.</system-out>
    </testcase>
    <testcase classname="sub-02" name="sub-02/fmap/sub-02_phasediff.nii.gz" time="0" />
    <testcase classname="sub-03" name="sub-03/anat/sub-03_T1w.nii.gz" time="0">
      <system-out>sub-03/anat/sub-03_T1w.nii.gz: anatomical_mirrored: Its asymmetries are the mirror image of a typical brain's (score -1.19, where +1 is typical). Images that agree with it are mirrored too. Confirm the flip from the source scans, then convert again or run `flipqc repair`. A few people have reversed brain asymmetry: if this participant does, accept the flag in the reviews file.</system-out>
    </testcase>
    <testcase classname="sub-03" name="sub-03/func/sub-03_task-rest_sbref.nii.gz" time="0">
      <system-out>sub-03/func/sub-03_task-rest_sbref.nii.gz: DO_FLIP: Mirrored left to right relative to sub-03_T1w.nii.gz: one of the two is flipped. The suspect is sub-03_T1w.nii.gz: its own asymmetries are the mirror image of a typical brain's. Confirm the suspect from the source scans, then convert it again or correct it with `flipqc repair`.</system-out>
    </testcase>
    <testcase classname="sub-04" name="sub-04/anat/sub-04_T1w.nii.gz" time="0" />
    <testcase classname="sub-04" name="sub-04/dwi/sub-04_dwi.nii.gz" time="0">
      <system-out>sub-04/dwi/sub-04_dwi.nii.gz: bvec_flipped: sub-04/dwi/sub-04_dwi.bvec matches the fibre orientations only with the change x,-y,z: row 2 negated (evidence 19). Tractography with the stored table is wrong. Run `flipqc repair`, which corrects the table unless a fault of the image may explain it. [accepted: Kept as converted]</system-out>
    </testcase>
    <testcase classname="sub-04" name="sub-04/func/sub-04_task-rest_sbref.nii.gz" time="0">
      <skipped message="Both orientations register poorly (best similarity 0.24; a close match is 0.5 or more), although coverage, contrast and noise are adequate. One scan may be of another person. Check that both are of the same subject." />
      <system-out>sub-04/func/sub-04_task-rest_sbref.nii.gz: INCONCLUSIVE: Both orientations register poorly (best similarity 0.24; a close match is 0.5 or more), although coverage, contrast and noise are adequate. One scan may be of another person. Check that both are of the same subject. Compare the two registrations by eye, and against the source scans.
sub-04/func/sub-04_task-rest_sbref.nii.gz: wrong_person: It does not match the rest of sub-04, but matches sub-01_T1w.nii.gz of sub-01. This is unconfirmed: the fingerprints match, but the voxels could not be checked. Check the source of the scan, and move it to the participant that it belongs to.</system-out>
    </testcase>
    <testcase classname="sub-05" name="sub-05/anat/sub-05_T1w.nii.gz" time="0">
      <system-out>sub-05/anat/sub-05_T1w.nii.gz: axes_misoriented: The image matches the template only with anterior-posterior (y) and inferior-superior (z) swapped, and inferior-superior (z) reversed. Its header gives the axes as RSP, but they are RAS, or LAS if it is also mirrored. Its laterality after the rotation shows that it is not mirrored. Convert the scan again from its source files. Otherwise run `flipqc repair`, which needs proof of its left and right, or the true axis codes in a review. [rejected: From the source scan]
sub-05/anat/sub-05_T1w.nii.gz: orientation_outlier: Its storage order is RSP, where 4 of 5 T1w images have RAS. Check that the image was acquired and converted like the others.</system-out>
    </testcase>
    <testcase classname="sub-06" name="sub-06/anat/sub-06_T2w.nii.gz" time="0" />
    <testcase classname="sub-06" name="sub-06/func/sub-06_task-rest_sbref.nii.gz" time="0">
      <system-out>sub-06/func/sub-06_task-rest_sbref.nii.gz: DO_FLIP: Mirrored left to right relative to sub-06_T2w.nii.gz: one of the two is flipped. The suspect is sub-06_task-rest_sbref.nii.gz: a review says so. Confirm the suspect from the source scans, then convert it again or correct it with `flipqc repair`. [rejected: Marker seen in the T2w]</system-out>
    </testcase>
  </testsuite>
</testsuites>
