"""What a fork costs: to make, to review and merge, and to keep mounted."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from appliance.cluster.embedded.plan import Plan
from appliance.processes import preloader
from bench import node_project, stored
from bench.home import ScratchHome
from bench.processes import resident_mebibytes, run, timed
from bench.sections.growth import fill, path_of
from bench.setting import MEBIBYTE, Samples, Setting, print_table
from cbfs import locks
from cbfs.home.layout import Home

_SIZES = (1_000, 1_000_000)
_MOUNTED_FORKS = 20
_WRITTEN_MEBIBYTES = 16
_SAMPLE_INTERVAL = 0.5


def _stored_by_a_fork(home: ScratchHome, volume: str) -> dict[str, float]:
    plan = Plan(Home(home.path))
    places = {"ledger": [plan.ledger_directory], "relays": sorted(plan.directory.glob("relay-*"))}
    before = {name: stored.contents(directories) for name, directories in places.items()}
    home.run("fork", "create", "counted", "--volume", volume)
    return {name: stored.bytes_written(before[name], stored.contents(places[name])) for name in places}


def _small_change(home: ScratchHome, parent: Path, number: int) -> dict[str, float]:
    """The fork changes one file and its parent another, so that the merge has three sides."""
    name, volume, mount = f"fork-{number}", ("--volume", parent.name), parent.with_name("fork")
    ours, theirs, text = 2 * number, 2 * number + 1, b"changed\n" * 40
    seconds = {"fork create": timed(home.run, "fork", "create", name, *volume)}
    seconds["mount"] = timed(home.run, "mount", mount, "--fork", name, *volume)
    path_of(mount, theirs).write_bytes(text)
    path_of(parent, ours).write_bytes(text)
    home.run("commit", parent)
    home.run("unmount", mount)
    started = time.perf_counter()
    shown = home.run("fork", "diff", name, *volume)
    seconds["fork diff"] = time.perf_counter() - started
    seconds["fork merge"] = timed(home.run, "fork", "merge", name, *volume)
    if os.fsencode(path_of(parent, theirs).name) not in shown or path_of(parent, theirs).read_bytes() != text:
        raise RuntimeError("a fork's change was not shown, or not merged")
    home.run("fork", "delete", name, *volume)
    return seconds


def _by_size(setting: Setting, home: ScratchHome, directory: Path) -> None:
    parents, samples = {f"{size:,} files": directory / f"files-{size}" for size in _SIZES}, Samples()
    for size, parent in zip(_SIZES, parents.values(), strict=True):
        home.run("volume", "create", parent.name)
        home.run("mount", parent, "--volume", parent.name)
        fill(parent, range(size))
        home.run("commit", parent)
    os.sync()
    # The sizes take turns, so that a drift in the machine's speed is the same for both.
    for number in range(3 * setting.runs):
        for row, parent in parents.items():
            for column, seconds in _small_change(home, parent, number).items():
                samples.add(row, column, seconds)
    rows = samples.rows()
    smallest, largest = rows.values()
    rows["largest / smallest"] = {column: largest[column] / smallest[column] for column in largest}
    print_table("A fork with one small change, in seconds", rows)
    print_table(
        "Bytes that making a fork stores", {row: _stored_by_a_fork(home, each.name) for row, each in parents.items()}
    )


def _against_copies(setting: Setting, home: ScratchHome, project: Path) -> None:
    place, samples = project.with_name("copy"), Samples()

    def fork(name: str) -> None:
        home.run("fork", "create", name)
        home.run("mount", place, "--fork", name)

    def worktree() -> None:
        run(["git", "worktree", "add", "--detach", place], project)
        node_project.install(setting.tools, place)

    for number in range(2 * setting.runs + 1):
        os.sync()
        samples.add("cp -a", "s", timed(run, ["cp", "-a", project, place]))
        shutil.rmtree(place)
        for row in ("fork create + mount", "the same, with no preloader"):
            if row != "fork create + mount":
                preloader.stop(Home(home.path))
            os.sync()
            samples.add(row, "s", timed(fork, name := f"try-{number}"))
            if (place / "package-lock.json").read_bytes() != (project / "package-lock.json").read_bytes():
                raise RuntimeError("a fork differs from its parent")
            home.run("unmount", place)
            home.run("fork", "delete", name)
        place.rmdir()
        if number < setting.runs:
            samples.add("git worktree add + npm ci", "s", timed(worktree))
            run(["git", "worktree", "remove", "--force", place], project)
    ours, count = samples.median("fork create + mount", "s"), sum(len(files) for _, _, files in os.walk(project))
    rows = {name: row | {"against a fork": row["s"] / ours} for name, row in samples.rows().items()}
    print_table(f"Another copy of a node project of {count:,} files", rows)


def _work(home: ScratchHome, mount: Path) -> None:
    with open(mount / "days.ts", "a") as source:
        source.write(f"// {mount.name}\n")
    node_project.build_and_run(mount)
    (mount / "built/bundle").write_bytes(os.urandom(_WRITTEN_MEBIBYTES * MEBIBYTE))
    node_project.commit(mount)
    run(["du", "-s", mount])
    home.run("commit", mount)


def _many_mounts(home: ScratchHome, directory: Path) -> None:
    def cache_mebibytes() -> float:
        return int(run(["du", "-s", "--block-size=1", home.path / "cache"]).split()[0]) / MEBIBYTE

    mounts, others = [directory / f"fork-{number}" for number in range(_MOUNTED_FORKS)], set(home.mount_pids())
    disk = cache_mebibytes()
    for mount in mounts:
        home.run("fork", "create", mount.name)
        home.run("mount", mount, "--fork", mount.name)
    pids = [*set(home.mount_pids()) - others, locks.holder_of(Home(home.path).lock(preloader.NAME))]
    rows = {"mounted": resident_mebibytes(pids) | {"more cache on disk": cache_mebibytes() - disk}}
    with ThreadPoolExecutor(_MOUNTED_FORKS) as pool:
        work, seen = [pool.submit(_work, home, mount) for mount in mounts], list[dict[str, float]]()
        while not seen or not all(each.done() for each in work):
            wait(work, _SAMPLE_INTERVAL)
            seen.append(resident_mebibytes(pids))
    for each in work:
        each.result()
    rows["in use, at the most"] = {column: max(each[column] for each in seen) for column in seen[0]}
    rows["afterwards"] = resident_mebibytes(pids) | {"more cache on disk": cache_mebibytes() - disk}
    print_table(f"{_MOUNTED_FORKS} forks of that project: MiB in their {len(pids)} processes", rows)


def forks(setting: Setting) -> None:
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        node_project.create(setting.tools, project := directory / "project")
        home.run("mount", mount := directory / "mount")
        run(["cp", "-a", f"{project}/.", mount])
        home.run("commit")
        _against_copies(setting, home, project)
        _many_mounts(home, directory)
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        _by_size(setting, home, directory)
