"""Copy the manual to build/manual, from which `make docs` builds the site.

In the repository, pages link to the README and to source files, which a site of docs/ alone would lack. So the
README becomes the first page, and each linked source file becomes a page that shows it.
"""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS, README, STAGE = ROOT / "docs", ROOT / "README.md", ROOT / "build" / "manual"
LINKED_PATH = re.compile(r"(?<=\]\()[^)#:]+(?=[#)])")


def name_in_site(path: Path) -> str:
    if path == README:
        return "index.md"
    if path.parent == DOCS:
        return path.name
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def write(path: Path, text: str) -> None:
    staged = STAGE / name_in_site(path)
    staged.parent.mkdir(parents=True, exist_ok=True)
    staged.write_text(text, encoding="utf-8")


def stage_source(source: Path) -> None:
    name, code = source.relative_to(ROOT).as_posix(), source.read_text(encoding="utf-8")
    write(source, f"---\nsearch:\n  exclude: true\n---\n# {name}\n\n````{source.suffix[1:]}\n{code}````\n")


def stage_page(page: Path) -> None:
    def relink(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        if not target.is_file():
            raise SystemExit(f"{page.name} links to {link[0]}, which is not a file.")
        if target != README and target.parent != DOCS:
            stage_source(target)
        return name_in_site(target)

    write(page, LINKED_PATH.sub(relink, page.read_text(encoding="utf-8")))


if __name__ == "__main__":
    shutil.rmtree(STAGE, ignore_errors=True)
    for page in [README, *DOCS.glob("*.md")]:
        stage_page(page)
    for asset in [*DOCS.glob("*.png"), DOCS / "site.css"]:
        shutil.copy(asset, STAGE)
