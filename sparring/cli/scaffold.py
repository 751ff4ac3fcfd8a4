"""`sparring init`: copies an example for the user to change."""

import difflib
import shutil
from pathlib import Path

from sparring.errors import InputError

EXAMPLES = Path(__file__).parents[1] / "examples"


def examples() -> dict[str, str]:
    """Each example's name, with the comment that its study file opens with."""
    return {
        study.parent.name.replace("_", "-"): study.read_text("utf-8").partition("\n")[0].strip("# ")
        for study in sorted(EXAMPLES.glob("*/study.toml"))
    }


def copy_example(name: str, folder: Path) -> Path:
    """The new study file. No file of the user's is overwritten."""
    if name not in examples():
        near = "".join(
            f" Did you mean {n}?" for n in difflib.get_close_matches(name, examples(), 1)
        )
        raise InputError(f"No example is called {name!r}.{near} There are {', '.join(examples())}.")
    source = EXAMPLES / name.replace("-", "_")
    files = [path for path in source.iterdir() if path.is_file() and path.name != "__init__.py"]
    if taken := [folder / path.name for path in files if (folder / path.name).exists()]:
        raise InputError(f"{taken[0]} already exists. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}. Name another.") from None
    for path in files:
        shutil.copyfile(path, folder / path.name)
    return folder / "study.toml"
