"""Which problems a benchmark runs, and their loaded forms."""

import fnmatch
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi

from cgbackend.helpers import suggestion
from cgbackend_ampl import NlError, read_nl
from cgbackend_bench.harness._digest import digest
from cgbackend_bench.harness._judge import IndependentJudge
from cgbackend_bench.harness._nlp import Nlp, UnsupportedError, inputs_of
from cgbackend_bench.problems import ANDREI, MGH, MGH_INSTANCES, SaltAndPepper

DEFAULT_SIZE = 1000
_COLLECTIONS = {"andrei": ANDREI, "mgh": MGH}
_IMAGES = {f"salt_and_pepper_{percent}": percent / 100 for percent in (30, 50, 70, 90)}


@dataclass(frozen=True)
class Case:
    """A problem of a collection at one size, or a .nl file."""

    collection: str
    name: str
    size: int | None = None
    path: Path | None = None
    #: A digest of the file.
    content: str = ""


def file_case(path: Path) -> Case:
    try:
        content = digest(path.read_bytes())
    except OSError as error:  # the run will fail, and cost only its own row
        content = digest(error.errno)
    return Case(path.absolute().parent.name, path.stem, None, path.absolute(), content)


def image_of(name: str, side: int | None) -> SaltAndPepper:
    return SaltAndPepper(side or SaltAndPepper.side, _IMAGES[name])


def select(words: Iterable[str], sizes: Sequence[int] | None = None) -> list[Case]:
    """Expand collections, names, patterns, .nl files and folders of them into cases."""
    cases = list(dict.fromkeys(case for word in words for case in _expand(word, sizes)))
    names: dict[tuple[str, str, int | None], Case] = {}
    for case in cases:
        if (first := names.setdefault((case.collection, case.name, case.size), case)) != case:
            raise ValueError(f"{first.path} and {case.path} would share one name in the results")
    return cases


def _expand(word: str, sizes: Sequence[int] | None) -> list[Case]:
    if word == "mgh" and not sizes:
        return [Case("mgh", name, n) for name, n in MGH_INSTANCES]
    cases = [
        Case(collection, name, problem.size(n))
        for collection, problems in _COLLECTIONS.items()
        for name, problem in problems.items()
        if word == collection or fnmatch.fnmatchcase(name, word)
        for n in sizes or [DEFAULT_SIZE]
    ]
    path = Path(word)
    if cases:
        return cases
    images = [name for name in _IMAGES if word == "images" or fnmatch.fnmatchcase(name, word)]
    if images and not any(path.glob("*.nl")):
        sides = sizes or [SaltAndPepper.side]
        return [Case("images", name, image_of(name, n).side) for name in images for n in sides]
    if path.is_dir():
        if not (files := sorted(path.glob("*.nl"))):
            raise ValueError(f"{word} holds no .nl files")
        return [file_case(file) for file in files]
    if path.suffix == ".nl" and path.is_file():
        return [file_case(path)]
    hint = suggestion(word, [*_COLLECTIONS, "images", *ANDREI, *MGH, *_IMAGES])
    raise ValueError(f"{word} is no collection, problem, .nl file or folder.{hint}")


class Subject:
    """A loaded problem: what its solvers and its judge share."""

    def __init__(self, source: Nlp | Path, relax: bool = False) -> None:
        self.path = source if isinstance(source, Path) else None
        self.maximize = self.relaxed = False
        self.image: SaltAndPepper | None = None
        self._nlp: Nlp | str
        if isinstance(source, Nlp):
            self._nlp, self.inputs = source, source.inputs
        else:
            # Ours goes first, since it refuses a damaged file and CasADi's reader trusts it.
            try:
                model = read_nl(source)
            except NlError:
                if not relax:
                    raise
                model, self.relaxed = read_nl(source, relax_integrality=True), True
            self.problem, self.maximize = model.problem(), model.maximize
            try:
                self._nlp = Nlp.read(source)
                self.inputs = self._nlp.inputs
            except UnsupportedError as error:
                self._nlp, self.inputs = str(error), inputs_of(self.problem)
        self.variables, self.constraints = self.inputs["x0"].size, self.inputs["lbg"].size

    @classmethod
    def load(cls, case: Case) -> Subject:
        if case.path is not None:
            return cls(case.path, relax=True)  # as Ipopt does
        if case.collection == "images":
            image = image_of(case.name, case.size)
            subject = cls(Nlp.build(image.casadi(), x0=image.start()))
            subject.image = image
            return subject
        problem, n = _COLLECTIONS[case.collection][case.name], case.size or DEFAULT_SIZE
        return cls(Nlp.build(problem.casadi(n), x0=problem.start(n)))

    @property
    def independent(self) -> bool:
        """Whether there is a graph of the problem that owes nothing to our .nl reader."""
        return isinstance(self._nlp, Nlp)

    @property
    def nlp(self) -> Nlp:
        if isinstance(self._nlp, str):
            raise UnsupportedError(self._nlp)
        return self._nlp

    @cached_property
    def judge(self) -> IndependentJudge:
        return (
            IndependentJudge.of_graph(self.nlp)
            if self.independent
            else IndependentJudge.of_problem(self.problem)
        )

    @cached_property
    def objective(self) -> Any:
        """The one CasADi function, x -> (f, gradient), that every solver of a callable gets."""
        x, f = self.nlp.x, self.nlp.f
        return casadi.Function("objective", [x], [f, casadi.densify(casadi.gradient(f, x))])

    @cached_property
    def value(self) -> Any:
        """The CasADi function x -> f."""
        return casadi.Function("value", [self.nlp.x], [self.nlp.f])
