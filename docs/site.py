"""MkDocs hooks: the README as the front page, the API reference, and the linked source files."""

import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import torchsan as ts
from torchsan import estimator

ROOT = Path(__file__).parents[1]
MODULES = {
    "torchsan": ts,
    "torchsan.estimator": estimator,
    "torchsan.kernels": ts.kernels,
    "torchsan.plots": ts.plots,
    "torchsan.priors": ts.priors,
}


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((LICENSE|CHANGELOG\.md)\)", r"](../\1)", readme)
    pages = {"index.md": readme.replace("](docs/", "](")}
    pages["reference.md"] = _reference()
    texts = [*pages.values(), *(page.content_string for page in files.documentation_pages())]
    for target in {link for text in texts for link in re.findall(r"\]\(\.\./([^)]+)\)", text)}:
        path = ROOT / target
        shown = sorted(path.rglob("*.yaml")) if path.is_dir() else [path]
        pages[_source_page(target)] = f"# {target}\n" + "".join(map(_listing, shown))
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./([^)]+)\)", lambda link: f"]({_source_page(link[1])})", markdown)


def _source_page(target: str) -> str:
    return f"source/{target}.md"


def _listing(path: Path) -> str:
    code = path.read_text(encoding="utf-8")
    return f"\n`{path.relative_to(ROOT).as_posix()}`\n\n```{path.suffix[1:]}\n{code}```\n"


def _reference() -> str:
    lines = ["# API reference", "The examples assume `import torchsan as ts` and NumPy as `np`."]
    for title, module in MODULES.items():
        lines.append(f"## {title}")
        for name in sorted(module.__all__, key=str.casefold):
            if not inspect.ismodule(thing := getattr(module, name)):
                methods = _methods(thing)
                options = f"{{inherited_members: {methods}, members: {methods}}}"
                lines.append(f"::: {thing.__module__}.{name}\n    options: {options}")
    return "\n\n".join(lines)


def _methods(thing: Any) -> list[str]:
    """Those with an example; and of a class that is meant to be subclassed, all documented ones."""
    if thing is estimator.GroupedMixture:
        return ["fit", "predict", "transform", "fit_transform", "score_samples", "score"]
    hooks = thing in (ts.Monitor, ts.Program, ts.kernels.Kernel)
    members = inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else []
    return [
        name
        for name, member in members
        if name[0] != "_" and (text := member.__doc__) and (hooks or ">>>" in text)
    ]
