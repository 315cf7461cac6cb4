"""Bad input gets one line, the right exit status, and changes nothing."""

import os

import pytest
import tncfs as api
from tncfs.base.text import parse_size
from tncfs.cli import _COMMANDS
from tncfs.mounting.options import parse_options

from fsd.volume import record


@pytest.fixture
def files(tmp_path, monkeypatch):
    api.mkfs(tmp_path / "good.img", size="2M")
    (tmp_path / "cut.img").write_bytes((tmp_path / "good.img").read_bytes()[:100_000])
    (tmp_path / "foreign.img").write_bytes(b"hsqs" + bytes(10_000))
    (tmp_path / "empty.img").touch()
    monkeypatch.setattr(record, "FORMAT_VERSION", 9)
    api.mkfs(tmp_path / "newer.img", size="2M")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("info absent.img", 1, "does not exist"),
        ("info cut.img", 1, "truncated"),
        ("ls foreign.img", 1, "not a tncfs image"),
        ("extract empty.img out", 1, "not a tncfs image"),
        ("info newer.img", 1, "format 9"),
        ("fsck --repair newer.img", 8, "format 9"),
        ("fsck .", 8, "not a regular file"),
        ("cat good.img /absent", 1, "No such file"),
        ("cat good.img /", 1, "Is a directory"),
        ("mkfs good.img", 1, "--force"),
        ("mkfs new.img --root absent", 1, "absent"),
        ("mkfs absent/new.img", 1, "absent"),
        ("mkfs new.img --page-size 1000", 1, "power of two"),
        ("mkfs new.img --size 2M --erase-size 1M", 1, "erase blocks"),
        ("mkfs new.img --size lots", 2, "not a size"),
        ("mkfs new.img --coders lzo", 2, "unknown coder"),
        ("mkfs new.img --fanout 2", 1, "fanout"),
        ("mkfs new.img --bad-blocks 5000", 1, "no room"),
        ("mkfs new.img --model foreign.img", 1, "model"),
        ("mkfs new.img --uuid 12", 1, "UUID"),
        ("mount good.img . -o polcy=fast", 2, "unknown mount option"),
        ("umount .", 1, "not a tncfs mount point"),
        ("powercut .", 1, "not a tncfs mount point"),
        ("flash load foreign.img new.img", 1, "no tncfs volume"),
        ("flash dump good.img good.img --force", 1, "input itself"),
        ("report foreign.img -o page.html", 1, "not a tncfs image"),
        ("format", 2, "No such command"),
    ],
)
def test_bad_input(tncfs, tmp_path, files, command, status, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = tncfs(*command.split(), status=status)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("command", _COMMANDS)
def test_each_help_has_an_example(tncfs, command):
    assert f"tncfs {command} " in tncfs(command, "--help").stdout.partition("Example")[2]


def test_reading_commands_change_no_byte_after_a_cut(tncfs, tmp_path):
    api.mkfs(tmp_path / "a.img", size="2M")
    with api.open(tmp_path / "a.img") as volume:
        for name in ("first", "name\x1b[2J"):
            volume.write_bytes(name, b"synced")
            volume.sync()
        volume.powercut()
    before = (tmp_path / "a.img").read_bytes()
    for command in ("info", "cat first", "extract out", "report -o page.html", "fsck", "ls"):
        verb, *rest = command.split()
        output = tncfs(verb, "a.img", *rest).stdout
    assert output == "first\nname\\x1b[2J\n"
    assert sorted(os.listdir(tmp_path / "out")) == ["first", "name\x1b[2J"]
    assert (tmp_path / "a.img").read_bytes() == before


@pytest.mark.parametrize("text", ["128K", "128KiB", "128k", "131072", "0x20000", " 128 kb ", "0.125M"])
def test_sizes_are_powers_of_two(text):
    assert parse_size(text) == 131072


def test_mount_options_as_fstab_and_shells_give_them():
    options = parse_options(['defaults,noauto,x-systemd.automount,ro,log="/a,b c"', "suid,tnc_cache=99,"])
    assert (options.writable, options.log, options.store.tnc_cache) == (False, "/a,b c", 99)
    assert options.fuse == {"suid", "nodev"}
    assert parse_options([r"log=/a\,b"]).log == "/a,b"
