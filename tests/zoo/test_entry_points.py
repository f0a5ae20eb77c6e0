import sys
import zipfile
from importlib import metadata

import pytest

from sleepzoo.zoo.entry_points import entry_points

TEXT = "[first]\nx = y:z\n\n[some.group]\n# off = a:b\n one = os.path : join [extra]\r\ntwo=json\n[later]\nx = y\n"


def install(site, folder, name, text=TEXT):
    (site / folder).mkdir(parents=True)
    (site / folder / ("METADATA" if "dist" in folder else "PKG-INFO")).write_text(f"Version: 1\nName: {name}\n")
    (site / folder / "entry_points.txt").write_text(text)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("group", ["some.group", "sleepzoo.plugins"])
def test_entry_points_are_those_that_the_standard_library_finds(tmp_path, monkeypatch, group, zipped):
    install(tmp_path / "first", "my_package-1.0.dist-info", "My-Package")
    install(tmp_path / "second", "my_package-0.9.dist-info", "My-Package", "[some.group]\nhidden = os")
    install(tmp_path / "second", "old.egg-info", "old", "[some.group]\nthree = os:path.sep")
    paths = [str(tmp_path / name) for name in ("first", "second", "missing")]
    if zipped:
        with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
            archive.writestr("packed-1.dist-info/METADATA", "Name: packed\n")
            archive.writestr("packed-1.dist-info/entry_points.txt", "[some.group]\nfour = os")
        paths.append(str(tmp_path / "app.zip"))
    monkeypatch.setattr(sys, "path", [*paths, *sys.path])
    expected = {(each.name, each.dist.name): each.load() for each in metadata.entry_points(group=group)}
    assert len(expected) >= 3 + zipped
    assert {(each.name, each.package): each.load() for each in entry_points(group)} == expected
