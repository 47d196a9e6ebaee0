import configparser
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_subpackage_is_installed():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("semivc/**/__init__.py"))
    listed = set(config["options"]["packages"].split()) - {"semivc.datasets.files"}
    assert listed == {".".join(folder.parts) for folder in folders}
