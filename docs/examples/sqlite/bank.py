#!/usr/bin/env python3
"""Moves money between accounts in SQLite: bank.py setup | run JOURNAL_MODE SYNCHRONOUS | check"""

import os
import sqlite3
import sys

ACCOUNTS, TRANSFERS = 100, 5


def setup(db):
    db.execute("create table accounts (id integer primary key, balance integer, notes text)")
    db.execute("create table transfers (id integer primary key)")
    db.executemany("insert into accounts values (?, 100, ?)", [(n, "x" * 100) for n in range(ACCOUNTS)])
    db.commit()


def run(db, journal_mode, synchronous):
    db.execute(f"pragma journal_mode = {journal_mode}")
    db.execute(f"pragma synchronous = {synchronous}")
    for number in range(1, TRANSFERS + 1):
        db.execute("update accounts set balance = balance - 10 where id = ?", [number])
        db.execute("update accounts set balance = balance + 10 where id = ?", [ACCOUNTS - number])
        db.execute("insert into transfers values (?)", [number])
        db.commit()
        print("committed", number, flush=True)  # the check sees only what has left the buffer


def check(db):
    (integrity,) = db.execute("pragma integrity_check").fetchone()
    (total,) = db.execute("select sum(balance) from accounts").fetchone()
    (found,) = db.execute("select count(*) from transfers").fetchone()
    with open(os.environ["TNCFS_RUN_OUTPUT"]) as output:
        promised = output.read().count("committed")
    if integrity != "ok":
        sys.exit(f"the database is corrupt: {integrity}")
    if total != 100 * ACCOUNTS:
        sys.exit(f"half a transfer: the accounts add up to {total}")
    if found < promised:
        sys.exit(f"{promised} transfers were committed, but {found} are there")


if __name__ == "__main__":
    steps = {"setup": setup, "run": run, "check": check}
    if len(sys.argv) < 2 or sys.argv[1] not in steps:
        sys.exit(__doc__)
    steps[sys.argv[1]](sqlite3.connect("bank.db"), *sys.argv[2:])
