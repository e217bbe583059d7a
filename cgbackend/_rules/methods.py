"""The built-in methods: each rule with its source, its tuned defaults and its paper's settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from cgbackend._rules import formulas as rules

Rule = Callable[..., rules.Coefficients]
Parameters = Mapping[str, float]


@dataclass(frozen=True)
class Method:
    """A rule with its source, its constants and its two presets."""

    rule: Rule
    source: str
    #: The rule's own parameters, with their tuned values.
    parameters: Parameters = field(default_factory=dict)
    #: The range that the rule's theorem allows, in words and as a test.
    requirement: tuple[str, Callable[..., bool]] | None = None
    #: Options that differ from the common defaults, under each preset.
    tuned: Mapping[str, object] = field(default_factory=dict)
    paper: Mapping[str, object] = field(default_factory=dict)


def _published(line_search: str, tol: float, **others: object) -> dict[str, object]:
    return {"line_search": line_search, "tol": tol, "norm": "2", "eps": 0.0, **others}


def _positive(**parameters: float) -> bool:
    return min(parameters.values()) > 0


_WU = _published(
    "wolfe", 1e-6, delta=0.01, sigma=0.86, max_trials=10, accept_last_trial=True, himmelblau=True
)
_LI_YUAN = _published("mwwp", 1e-5, delta=0.1, delta1=0.05, sigma=0.9, max_iter=1000)
_ARZUKA = _published("armijo", 1e-6, accelerate=True, max_iter=2000)
_SUN_LIU = _published("wolfe", 1e-5, delta=0.1, sigma=0.5, max_iter=1000, mu=1e-4)
_LIU_WANG = _published("general_wolfe", 1e-6, delta=0.01, sigma1=0.1, sigma2=0.1, max_iter=9999)

_MU = ("mu >= 0", lambda mu: mu >= 0)
_C = ("C > 1/4", lambda C: C > 0.25)
# Powell's test saves every rule evaluations, except those that restart by cutting beta off at 0.
# docs/ablation.md has the benchmark behind the tuned values.
_POWELL = {"powell_restart": 0.2}

BUILT_IN = {
    "ntt_prp": Method(
        rules.ntt_prp,
        "Wu 2017, (2.1)",
        {"gamma1": 1.0, "gamma2": 1e-8, "gamma3": 1e-8},
        ("gamma1, gamma2, gamma3 > 0", _positive),
        paper={**_WU, "gamma1": 2.0, "gamma2": 5.0, "gamma3": 3.0},
    ),
    "mprp": Method(
        rules.mprp,
        "Li and Yuan 2018, (4)",
        {"c1": 1e-8, "c2": 1.0},
        ("c1, c2 > 0", _positive),
        tuned=_POWELL,
        paper={**_LI_YUAN, "c1": 0.3, "c2": 0.5},
    ),
    "stcg": Method(
        rules.stcg, "Arzuka et al. 2016, (11)-(14)", tuned={**_POWELL, "sigma": 0.9}, paper=_ARZUKA
    ),
    "tmprp1": Method(
        rules.tmprp1, "Sun and Liu 2015, (13)", {"mu": 1e-4}, _MU, tuned=_POWELL, paper=_SUN_LIU
    ),
    "tmprp1_plus": Method(
        rules.tmprp1_plus, "Sun and Liu 2015, Theorem 2.2", {"mu": 1e-4}, _MU, paper=_SUN_LIU
    ),
    "tmprp2": Method(
        rules.tmprp2, "Sun and Liu 2015, (14)", {"mu": 1e-4}, _MU, tuned=_POWELL, paper=_SUN_LIU
    ),
    "tmprp3": Method(
        rules.tmprp3,
        "Sun and Liu 2015, (15)-(16)",
        {"mu": 1e-4, "t": 2.0, "with_s": True},
        ("mu >= 0 and t > 1", lambda mu, t, with_s: mu >= 0 and t > 1),
        tuned=_POWELL,
        paper={**_SUN_LIU, "t": 2.0},
    ),
    "vls": Method(
        rules.vls,
        "Liu and Wang 2011, (2.3)",
        {"u": 0.26},
        ("u > 1/4", lambda u: u > 0.25),
        paper={**_LIU_WANG, "u": 0.5},
    ),
    "fr": Method(rules.fr, "Fletcher and Reeves 1964", tuned=_POWELL),
    "prp": Method(rules.prp, "Polak and Ribiere 1969; Polyak 1969", tuned=_POWELL),
    "prp_plus": Method(rules.prp_plus, "Gilbert and Nocedal 1992"),
    "hs": Method(rules.hs, "Hestenes and Stiefel 1952", tuned=_POWELL),
    "dy": Method(rules.dy, "Dai and Yuan 1999", tuned=_POWELL),
    "ls": Method(rules.ls, "Liu and Storey 1991", tuned=_POWELL),
    "cd": Method(rules.cd, "Fletcher 1987", tuned=_POWELL),
    "wyl": Method(rules.wyl, "Wei, Yao and Liu 2006", tuned=_POWELL),
    "hz": Method(
        rules.hz,
        "Hager and Zhang 2005",
        {"eta": 0.01},
        ("eta > 0", _positive),
        tuned=_POWELL,
        paper={"eta": 0.01},
    ),
    "ttprp": Method(rules.ttprp, "Zhang, Zhou and Li 2006", tuned=_POWELL, paper=_WU),
    "ctprp": Method(rules.ctprp, "Cheng 2007", tuned=_POWELL),
    "tths": Method(rules.tths, "Zhang, Zhou and Li 2007", tuned=_POWELL),
    "ttcg": Method(rules.ttcg, "Andrei 2013", tuned=_POWELL),
    "ytprp": Method(
        rules.ytprp, "Yu, Guan and Chen 2008", {"C": 0.5}, _C, tuned=_POWELL, paper={"C": 0.5}
    ),
    "dtprp": Method(
        rules.dtprp,
        "Dai and Wen 2012",
        {"mu": 1.2},
        ("mu > 1", lambda mu: mu > 1),
        tuned=_POWELL,
        paper={"mu": 1.2},
    ),
    "dsp_cg": Method(
        rules.dsp_cg, "Yu, Guan and Chen 2008", {"C": 0.5}, _C, tuned=_POWELL, paper={"C": 0.5}
    ),
    "vfr": Method(
        rules.vfr,
        "Wei, Li and Qi 2006",
        {"mu1": 1.0, "mu2": 1.1, "mu3": 1.0},
        ("mu2 > mu1 > 0 and mu3 > 0", lambda mu1, mu2, mu3: mu2 > mu1 > 0 and mu3 > 0),
        tuned=_POWELL,
    ),
    "dl": Method(
        rules.dl, "Dai and Liao 2001", {"t": 0.1}, ("t >= 0", lambda t: t >= 0), tuned=_POWELL
    ),
    "dk": Method(
        rules.dk,
        "Dai and Kou 2013",
        {"eta": 0.5},
        ("0 <= eta < 1", lambda eta: 0 <= eta < 1),
        tuned=_POWELL,
    ),
}
