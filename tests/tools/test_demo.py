from tests.helpers import (
    flipqc,
    save,
    tree,
)


def test_the_demo_overwrites_no_dataset(tmp_path):
    save(tmp_path / "bids/README", "mine")
    assert flipqc("demo", tmp_path).code == 73
    assert tree(tmp_path) == {"bids/README": b"mine"}
