<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="bids_flipqc" tests="10" failures="2" errors="0" skipped="2">
    <testcase classname="dataset" name="dataset" />
    <testcase classname="sub-01" name="sub-01/anat/sub-01_PDw.nii.gz" />
    <testcase classname="sub-01" name="sub-01/anat/sub-01_T1w.nii.gz" />
    <testcase classname="sub-01" name="sub-01/fmap/sub-01_phasediff.nii.gz" />
    <testcase classname="sub-01" name="sub-01/func/sub-01_task-rest_bold.nii.gz">
      <system-out>sub-01/func/sub-01_task-rest_bold.nii.gz: local_dropout: Signal is lost in 1000 voxels about voxel (20, 34, 34), slices 30-39, of volumes 20-21. Look at it in the report; mend it, or accept it in the reviews.</system-out>
    </testcase>
    <testcase classname="sub-02" name="sub-02/anat/sub-02_T1w.nii.gz" />
    <testcase classname="sub-02" name="sub-02/func/sub-02_task-rest_sbref.nii.gz">
      <failure type="DO_FLIP" message="Mirrored left to right relative to sub-02_T1w.nii.gz: one of the two is flipped.">sub-02/func/sub-02_task-rest_sbref.nii.gz: DO_FLIP: Mirrored left to right relative to sub-02_T1w.nii.gz: one of the two is flipped. Find out from the source scans which of the two is mirrored. Convert that one again, or correct it with `flipqc mirror`.</failure>
    </testcase>
    <testcase classname="sub-03" name="sub-03/anat/sub-03_T1w.nii.gz">
      <skipped message="No other image of this participant was checked against it." />
    </testcase>
    <testcase classname="sub-04" name="sub-04/dwi/sub-04_dwi.nii.gz">
      <failure type="ERROR" message="Is not a NIfTI image (unreadable).">sub-04/dwi/sub-04_dwi.nii.gz: ERROR: Is not a NIfTI image (unreadable). Restore the file from its source, then run again.</failure>
      <system-out>sub-04/dwi/sub-04_dwi.nii.gz: bval_missing: There is no .bval file. The brightest volumes are taken for b=0. Look at it in the report; mend it, or accept it in the reviews.</system-out>
    </testcase>
    <testcase classname="sub-04" name="sub-04/func/sub-04_task-rest_sbref.nii.gz">
      <skipped message="The participant has no T1w or T2w to check it against." />
    </testcase>
  </testsuite>
</testsuites>
