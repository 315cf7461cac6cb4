"""The report's tables: coders, the largest files, and the index."""

from typing import Any

from ...base.text import format_size
from .facts import Facts
from .markup import bar, counted, isolated, legend, note, section, swatch, table
from .ranking import LargeFile

_COLOURS = 8  # c1 to c8 in the style sheet; c0 is for raw blocks


def _colours(info: dict[str, Any]) -> dict[str, str]:
    return {name: f"c{slot and 1 + (slot - 1) % _COLOURS}" for slot, name in enumerate(info["coders"])}


def coder_totals(info: dict[str, Any]) -> dict[str, int]:
    coders = info["coders"].values()
    return {field: sum(coder[field] for coder in coders) for field in info["coders"]["none"]}


def _ratio(stored: int, raw: int) -> str:
    return f"{stored / raw:.1%}" if raw else "-"


def coders(facts: Facts) -> str:
    def cost(coder: dict[str, int]) -> int:
        return coder["stored_bytes"] + coder["model_bytes"]

    def figures(coder: dict[str, int]) -> list[str]:
        raw = coder["raw_bytes"]
        sizes = map(format_size, (raw, coder["stored_bytes"], coder["model_bytes"], raw - cost(coder)))
        return [f"{coder['blocks']:,}", *sizes, _ratio(cost(coder), raw)]

    info, colours = facts.info, _colours(facts.info)
    widest = max(max(coder["raw_bytes"], cost(coder)) for coder in info["coders"].values())
    rows = []
    for name, coder in sorted(info["coders"].items(), key=lambda pair: -pair[1]["raw_bytes"]):
        colour, saved = colours[name], coder["raw_bytes"] - cost(coder)
        parts = [(colour, coder["stored_bytes"]), ("model", coder["model_bytes"]), (f"{colour} saved", saved)]
        rows.append([swatch(colour, isolated(name)), bar(parts, widest), *figures(coder)])
    rows.append(["<b>all</b>", "", *(f"<b>{figure}</b>" for figure in figures(coder_totals(info)))])
    numbers = [(heading, "number") for heading in ("blocks", "raw", "stored", "model", "saved", "ratio")]
    body = table([("coder", "name"), ("", "chart"), *numbers], rows)
    body += legend([("c0", "stored"), ("model", "model"), ("c0 saved", "saved")])
    if shared := info["files"]["shared_bytes"]:
        body += note(f"Storing identical files once saves another {format_size(shared)} before compression.")
    lead = (
        f"Live blocks, by the coder that won them under the policy {info['policy']}. Savings count the model."
    )
    return section("Savings by coder", lead, body)


def largest_files(facts: Facts) -> str:
    if not facts.largest:
        return section("Largest files", "No file holds any data.", "")
    colours = _colours(facts.info)
    rows = []
    for file in facts.largest:
        size, raw = file.inode.size, file.raw.most_common()
        shares = [f"{isolated(name)}&nbsp;{_share(part, size)}" for name, part in raw]
        chart = bar([(colours[name], part) for name, part in raw], max(size, file.raw.total()))
        chart += f"<small>{' · '.join(shares) or 'no data'}</small>"
        rows.append(
            [_name(file), chart, format_size(size), format_size(file.stored), _ratio(file.stored, size)]
        )
    numbers = [(heading, "number") for heading in ("size", "stored", "ratio")]
    lead = "A bar shows which coders hold the file's bytes. Its empty part is holes."
    return section("Largest files", lead, table([("file", "name path"), ("coders", "chart"), *numbers], rows))


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if 100 * part >= whole else "&lt;1%"


def _name(file: LargeFile) -> str:
    inode = file.inode
    tags = {
        "no name": file.path is None,
        f"{inode.nlink:,} links": inode.nlink > 1,
        "shared blocks": inode.shared_blocks,
        "damaged": file.damaged,
    }
    name = isolated(file.path or f"inode {inode.number}")
    return name + "".join(f' <span class="tag">{tag}</span>' for tag, applies in tags.items() if applies)


def index_shape(facts: Facts) -> str:
    index, levels = facts.info["index"], facts.levels
    widest = max((level.branches for level in levels), default=0).bit_length()
    rows = []
    for depth, level in enumerate(levels):
        role = " (root)" if not depth else " (keys)" if depth == len(levels) - 1 else ""
        rows.append(
            [
                f"{len(levels) - 1 - depth}{role}",
                bar([("live", level.nodes.bit_length())], max(1, widest)),
                f"{level.nodes:,}",
                f"{level.branches:,}",
                f"{level.branches / (level.nodes * index['fanout']):.0%}",
                format_size(level.size),
            ]
        )
    numbers = [(heading, "number") for heading in ("nodes", "branches", "full", "on flash")]
    lead = (
        f"A B+ tree of {counted(index['keys'], 'key')} in {counted(len(levels), 'level')},"
        f" with up to {index['fanout']} branches a node. Bars count nodes, on a log scale."
    )
    return section("Index", lead, table([("level", "name"), ("", "chart tree"), *numbers], rows))
