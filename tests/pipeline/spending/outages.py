"""A toy simulator that can be made to go down."""

LICENSED = """down = pathlib.Path(__file__).with_name("down")
    made = len(down.with_name("calls.jsonl").read_text().splitlines())
    if down.exists() and made > int(down.read_text()):
        raise ConnectionError("no licence")
    return (x - 1) ** 2 + (y + 2) ** 2 + 0.3 * noise"""


def go_down(toy, after):
    """Calls after the first `after` fail, until the file that is returned is deleted."""
    (down := toy.folder / "down").write_text(str(after))
    return down
