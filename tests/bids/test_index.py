import pytest

from bids_flipqc.bids import names
from bids_flipqc.bids.index import Listing, parse_images
from tests.helpers import bids_flipqc, make_dataset

DATATYPES = {"T1w": "anat", "T2w": "anat", "FLAIR": "anat", "bold": "func", "dwi": "dwi"}


def path_of(name):
    """Expand a short name such as "ses-a_T1w" to a path of sub-1."""
    session = f"{name.split('_')[0]}/" if name.startswith("ses-") else ""
    return f"sub-1/{session}{DATATYPES[name.split('_')[-1]]}/sub-1_{name}.nii.gz"


def planned_references(tmp_path, files, *options):
    """Return each image's reference in a dry run, or None, with both as short names."""
    # The folders above the dataset look like entities, and must not be parsed as such.
    bids = make_dataset(tmp_path / "run-9" / "ses-z", dict.fromkeys(map(path_of, files), ""))
    ran = bids_flipqc(bids, tmp_path / "out", "participant", "--dry-run", *options)
    assert ran.code == 0, ran.err
    assert not (tmp_path / "out").exists()
    short_names = {path_of(name): name for name in files}
    lines = [line.split(": ", 1) for line in ran.out.splitlines()]
    return {short_names[image]: short_names.get(plan.split()[-1]) for image, plan in lines}


@pytest.mark.parametrize(
    "expected",
    [
        {"T1w": None, "T2w": "T1w", "FLAIR": "T1w", "dwi": "T1w"},
        {"T2w": None, "FLAIR": "T2w", "dwi": "T2w"},
        {"FLAIR": None, "dwi": "FLAIR"},
        {"run-1_T1w": None, "run-2_T1w": "run-1_T1w", "dwi": "run-1_T1w"},
        {"ses-a_T1w": None, "ses-b_T2w": "ses-a_T1w", "ses-b_dwi": "ses-a_T1w"},
        {
            "ses-a_T1w": None,
            "ses-b_T1w": "ses-a_T1w",
            "ses-b_dwi": "ses-b_T1w",
            "ses-c_dwi": "ses-a_T1w",
        },
        {
            "part-mag_T1w": None,
            "acq-a_part-phase_T1w": None,
            "part-phase_dwi": None,
            "dwi": "part-mag_T1w",
        },
    ],
)
def test_reference_is_chosen_by_suffix_then_session(tmp_path, expected):
    assert planned_references(tmp_path, expected) == expected


FILES = ["ses-a_T1w", "ses-a_task-x_run-01_bold", "ses-b_task-x_run-10_bold", "ses-b_task-y_bold"]


@pytest.mark.parametrize(
    ("options", "selected"),
    [
        (["--session-label", "ses-b"], [0, 2, 3]),
        (["--session_id", "a"], [0, 1]),
        (["--task-id", "y"], [0, 3]),
        (["--run-id", "1"], [0, 1, 3]),
        (["--participant_label", "sub-1", "--task_id", "task-x", "y"], [0, 1, 2, 3]),
    ],
)
def test_labels_select_images_but_keep_their_reference(tmp_path, options, selected):
    assert planned_references(tmp_path, FILES, *options) == {
        FILES[n]: FILES[0] if n else None for n in selected
    }


@pytest.mark.parametrize(
    ("queries", "expected"),
    [
        ('{"BOLD": {"run": null}}', {FILES[0]: None, FILES[3]: FILES[0]}),
        ('{"bold": {"run": [1, 2], "session": "*"}}', {FILES[0]: None, FILES[1]: FILES[0]}),
        ('{"anat": {"session": "a"}, "bold": {"task": "y"}}', {FILES[0]: None, FILES[3]: FILES[0]}),
    ],
)
def test_filter_file_selects_images(tmp_path, queries, expected):
    (tmp_path / "filter.json").write_text(queries)
    assert (
        planned_references(tmp_path, FILES, "--bids-filter-file", tmp_path / "filter.json")
        == expected
    )


def test_listing_keeps_only_raw_images_and_reports_bad_names(tmp_path):
    kept = ["sub-1/anat/sub-1_T1w.nii", "sub-1/anat/sub-1_T1w.nii.gz", "sub-1/anat/t1 final.nii"]
    dropped = [
        "sub-1/anat/._sub-1_T1w.nii",
        "sub-1/old/a.nii",
        "sub-1/a_scout.nii",
        "derivatives/x/sub-1/a.nii",
        "sourcedata/a.nii",
        ".git/a.nii",
    ]
    files = dict.fromkeys(kept + dropped, "") | {".bidsignore": "old/\r\n*_scout.*\n[z-a]\n\\"}
    listing = Listing(make_dataset(tmp_path, files | {kept[0]: tmp_path / "unfetched"}))
    images = parse_images(listing.walk("sub-1")[0])
    assert [image.path for image in images] == listing.walk()[0] == kept
    assert [[finding.code for finding in image.findings] for image in images] == [
        ["duplicate_image"],
        [],
        ["misnamed"],
    ]
    assert len({names.record(image.stem) for image in images}) == 3


ON_DISK = {
    "T1w": "sub-1/anat/sub-1_T1w.nii",
    "T2w": "sub-1/anat/sub-1_T2w.nii",
    "old": "sub-1/old/sub-1_T1w.nii",
    "other": "sub-2/anat/sub-2_T1w.nii",
}


@pytest.mark.parametrize(
    ("patterns", "kept"),
    [
        ("* !*/ !*T1w*", "T1w old other"),
        ("* !*/ !*T1w* old/", "T1w other"),
        ("/* !/sub-2", "other"),
        ("sub-1/** !sub-1/anat/ !*T1w*", "T1w other"),
        # As in git, a file cannot be let back in while its folder is ignored.
        ("* !*T1w*", ""),
        # A final slash matches only folders.
        ("*T2w.nii/", "T1w T2w old other"),
    ],
)
def test_bidsignore_means_what_gitignore_does(tmp_path, patterns, kept):
    files = dict.fromkeys(ON_DISK.values(), "") | {".bidsignore": patterns.replace(" ", "\n")}
    listing = Listing(make_dataset(tmp_path, files))
    expected = [ON_DISK[name] for name in kept.split()]
    assert listing.walk()[0] == expected
    assert listing.participants() == sorted({path.split("/")[0] for path in expected})
    assert listing.ignored_images() == sorted(set(ON_DISK.values()) - set(expected))


@pytest.mark.parametrize(
    ("path", "session"),
    [
        ("sub-1/anat/sub-1_T1w.nii", None),
        ("sub-1/ses-a/anat/t1.nii", "a"),
        ("sub-1/anat/sub-1_ses-b_T1w.nii", "b"),
        ("sub-1/ses-a/anat/sub-1_ses-b_T1w.nii", "a"),
    ],
)
def test_the_session_is_the_folders_or_else_the_names(path, session):
    assert names.session_of(path) == session
