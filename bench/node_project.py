"""A real TypeScript project, with its packages installed by npm and its sources in git."""

import json
from pathlib import Path

from bench.peers.install import install_commands
from bench.processes import run

_PACKAGES = {
    "date-fns": "3.6.0",
    "eslint": "8.57.1",
    "express": "4.21.2",
    "jest": "29.7.0",
    "lodash": "4.17.21",
    "react": "18.3.1",
    "react-dom": "18.3.1",
    "rxjs": "7.8.1",
    "typescript": "5.6.3",
    "webpack": "5.97.1",
}
_SOURCES = {
    ".gitignore": "node_modules\nbuilt\n",
    "package.json": json.dumps({"name": "calendar", "private": True, "dependencies": _PACKAGES}, indent=2),
    "tsconfig.json": json.dumps(
        {
            "compilerOptions": {
                "outDir": "built",
                "module": "commonjs",
                "target": "es2022",
                "skipLibCheck": True,
                "types": [],
            }
        }
    ),
    "days.ts": """import { addDays, formatISO } from "date-fns";
import { map, range } from "rxjs";

range(1, 3)
  .pipe(map((days) => formatISO(addDays(new Date(2024, 1, 27), days), { representation: "date" })))
  .subscribe((day) => console.log(day));
""",
}
_OUTPUT = b"2024-02-28\n2024-02-29\n2024-03-01\n"
_QUIET = ("--no-audit", "--no-fund", "--no-update-notifier", "--ignore-scripts")


def download(tools: Path) -> None:
    """Resolves the packages, and fills a cache from which they can be installed with no network."""
    install_commands({"npm": "npm"})
    (sources := tools / "node-project").mkdir(parents=True, exist_ok=True)
    for name, text in _SOURCES.items():
        (sources / name).write_text(text)
    # Without the packages' addresses in the lock file, every install would have to look them up again.
    options = "--omit-lockfile-registry-resolved=false", "--prefer-offline", "--cache", tools / "npm-cache"
    run(["npm", "install", *_QUIET, *options], sources)


def install(tools: Path, project: Path) -> None:
    """npm's quickest way: from the lock file, and from its cache on this disk."""
    run(["npm", "ci", *_QUIET, "--offline", "--cache", tools / "npm-cache"], project)


def create(tools: Path, project: Path) -> None:
    run(["cp", "-a", tools / "node-project", project])
    run(["git", "init", "-q"], project)
    commit(project)


def commit(project: Path) -> None:
    run(["git", "add", "-A"], project)
    run(["git", "commit", "-qm", "Work"], project)


def build_and_run(project: Path) -> None:
    run(["node_modules/.bin/tsc"], project)
    if run(["node", "built/days.js"], project) != _OUTPUT:
        raise RuntimeError("the project printed the wrong days")
