"""Verdicts for real programs under each model: python -m tests.campaign.verdicts [-v] [WORD ...]

Each program has two checks. `sound` wants the old files or the new ones, whole. `kept` also wants the new
ones once the program has said "done".
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import tncfs
from tncfs.crash.like.models import MODELS

_CUTS = 60, 1000  # the second is tried if the first finds no damage
_DONE = '$(grep -c ^done "$TNCFS_RUN_OUTPUT")'


class Case(NamedTuple):
    name: str
    setup: str
    run: str
    sound: str
    kept: str


def _sed():
    old, new = "seq 3000 | cmp -s - conf", "seq 3000 | sed s/1/x/ | cmp -s - conf"
    run = "sed -i s/1/x/ conf; echo done"
    return Case("`sed -i`", "seq 3000 >conf", run, f"{old} || {new}", f"[ {_DONE} = 0 ] || {new}")


def _gzip(option):
    old, new = (
        "seq 3000 | cmp -s - conf",
        '[ "$(zcat conf.gz | cksum)" = "$(seq 3000 | cksum)" ] && gzip -t conf.gz',
    )
    name, run = f"gzip {option}".strip(), f"gzip {option} conf; echo done"
    return Case(
        f"`{name}`", "seq 3000 >conf", run, f"{old} || {{ {new}; }}", f"[ {_DONE} = 0 ] || {{ {new}; }}"
    )


def _git(setting, commit="commit -a"):
    git = "GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 git -c user.name=a -c user.email=a@example.org"
    git += " -c maintenance.auto=false" + f" -c {setting}" * bool(setting)
    return Case(
        f"`git {commit}`" + f", `{setting}`" * bool(setting),
        f"{git} init -q --template= && echo 1 >f && {git} add f && {git} commit -qm one && echo 2 >f",
        f"{git} {commit.replace('; git', f' && {git}')} -qm two && echo done",
        f"{git} fsck --no-reflogs --no-dangling && {git} cat-file -e HEAD:f",
        f'[ {_DONE} = 0 ] || [ "$({git} cat-file -p HEAD:f)" = 2 ]',
    )


def _dpkg(option, folder):
    dpkg = "PATH=$PATH:/usr/sbin:/sbin dpkg --root=. --log=/dev/null --force-not-root"
    status = "$(dpkg-query --admindir=var/lib/dpkg -Wf '${Version} ${db:Status-Status}' demo)"
    # Some systems turn it on in dpkg.cfg.
    choice = option or "--refuse-unsafe-io"
    return Case(
        f"`{f'dpkg -i {option}'.strip()}`",
        f"mkdir -p var/lib/dpkg/updates && touch var/lib/dpkg/status && {dpkg} -i {folder}/1.deb",
        f"{dpkg} {choice} -i {folder}/2.deb && echo done",
        f'grep -qx "version [12]" demo && s="{status}" &&'
        ' case $s in *" installed") grep -qx "version ${s% *}" demo; esac',
        f'[ {_DONE} = 0 ] || [ "$s" = "2 installed" ]',
    )


def _sqlite(journal_mode, synchronous):
    rows = "select value, 100, zeroblob(99) from generate_series(1, 60)"
    transfer = "begin; update a set v = v - 1 where id = 1; update a set v = v + 1 where id = 60; commit"
    mode = f"'pragma journal_mode = {journal_mode}'"
    return Case(
        f"SQLite, `{journal_mode}`, `{synchronous}`",
        f"sqlite3 db {mode} 'create table a(id integer primary key, v, pad)' 'insert into a {rows}'",
        f"sqlite3 db {mode} 'pragma synchronous = {synchronous}'" + f" '{transfer}' '.system echo done'" * 2,
        "set -- $(sqlite3 db 'pragma integrity_check' 'select sum(v) from a' 'select max(v) - 100 from a')"
        ' && [ "$1 $2" = "ok 6000" ]',
        f'[ "$3" -ge {_DONE} ]',
    )


def cases(folder):
    for version in "12":
        (root := folder / version).joinpath("DEBIAN").mkdir(parents=True)
        fields = f"Package: demo\nVersion: {version}\nArchitecture: all\nMaintainer: a\nDescription: a\n"
        (root / "DEBIAN/control").write_text(fields)
        (root / "demo").write_text(f"version {version}\n")
        subprocess.run(["dpkg-deb", "--root-owner-group", "-b", root], check=True, capture_output=True)
    modes = "delete extra, delete full, delete off, truncate full, wal full, wal normal, off full"
    return [
        _sed(),
        *map(_gzip, ("", "--synchronous")),
        *map(_git, ("", "core.fsync=all")),
        _git("core.fsync=all", "add f; git commit"),
        *(_dpkg(option, folder) for option in ("", "--force-unsafe-io")),
        *(_sqlite(*pair.split()) for pair in modes.split(",")),
    ]


def verdict(case, like, folder, jobs=None):
    log = folder / "log"
    check = f"{{ {case.sound}; }} || {{ echo damage >>{log}; exit 1; }}; {case.kept} || exit 2"
    for cuts in _CUTS:
        log.write_text("")
        result = tncfs.crashtest(case.run, check, setup=case.setup, like=like, cuts=cuts, jobs=jobs)
        if any("EINVAL" in note for note in result.notes):
            return "cannot run", result
        if log.read_text():
            return "**damage**", result
        if result.complete:
            break
    return ("loses" if result.failures else "safe") + "?" * (not result.complete), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the programs whose name has one")
    parser.add_argument("-v", "--verbose", action="store_true", help="print each report")
    parser.add_argument("-j", "--jobs", type=int)
    given = parser.parse_args()
    os.umask(0o022)
    print(f"| program | {' | '.join(MODELS)} |\n{'|---' * (len(MODELS) + 1)}|")
    with tempfile.TemporaryDirectory() as name:
        for case in cases(Path(name)):
            if not given.words or any(word in case.name for word in given.words):
                words, results = zip(
                    *(verdict(case, like, Path(name), given.jobs) for like in MODELS), strict=True
                )
                print(f"| {case.name} | {' | '.join(words)} |", flush=True)
                for result in results * given.verbose:
                    print(f"\n{result}\n", flush=True)


if __name__ == "__main__":
    main()
