"""Ipopt 3.14's options: which of them mean something here, and what."""

import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cgbackend._rules.registry import OptionError

#: Ipopt's options that are ours too.
_SHARED = frozenset(
    """
    acceptable_tol compl_inf_tol constr_viol_tol dual_inf_tol hessian_approximation max_cpu_time
    max_iter max_wall_time maxit nlp_scaling_method obj_scaling_factor print_frequency_iter
    print_level sb tol warm_start_init_point
    """.split()  # noqa: SIM905
)

_FAMILIES = tuple(
    """
    adaptive_mu_ bound_mult_ constr_mult_ dependency_ derivative_test
    expect_infeasible_ least_square_init_ limited_memory_ ma27_ ma28_ ma57_ ma77_ ma86_ ma97_ mumps_
    neg_curv_test_ pardiso perturb_ quality_function_ recalc_y residual_ resto. resto_ slack_ spral_
    watchdog_ wsmp_
    """.split()  # noqa: SIM905
)

IGNORED_NAMES = frozenset(
    """
    accept_after_max_steps accept_every_trial_step acceptable_compl_inf_tol
    acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_iter acceptable_obj_change_tol
    alpha_for_y alpha_for_y_tol alpha_min_frac alpha_red_factor barrier_tol_factor bound_frac
    bound_push bound_relax_factor check_derivatives_for_naninf chi_cup chi_hat chi_tilde
    constraint_violation_norm_type corrector_compl_avrg_red_fact corrector_type delta delta_y_max
    diverging_iterates_tol epsilon_c eta_min eta_penalty eta_phi evaluate_orig_obj_at_resto_trial
    fast_des_fact fast_step_computation file_append file_print_level filter_margin_fact
    filter_max_margin filter_reset_trigger findiff_perturbation first_hessian_perturbation
    fixed_mu_oracle fixed_variable_treatment gamma_hat gamma_phi gamma_theta gamma_tilde
    grad_f_constant gradient_approximation halt_on_ampl_error hessian_approximation_space
    hessian_constant honor_original_bounds hsllib inf_pr_output jac_c_constant jac_d_constant
    jacobian_approximation jacobian_regularization_exponent jacobian_regularization_value kappa_d
    kappa_sigma kappa_soc kappa_x_dis kappa_y_dis line_search_method linear_scaling_on_demand
    linear_solver linear_system_scaling magic_steps max_filter_resets max_hessian_perturbation
    max_refinement_steps max_resto_iter max_soc max_soft_resto_iters mehrotra_algorithm
    min_alpha_primal min_hessian_perturbation min_refinement_steps mu_allow_fast_monotone_decrease
    mu_init mu_linear_decrease_factor mu_max mu_max_fact mu_min mu_oracle mu_strategy
    mu_superlinear_decrease_power mu_target mult_diverg_feasibility_tol mult_diverg_y_tol
    never_use_fact_cgpen_direction never_use_piecewise_penalty_ls nlp_lower_bound_inf
    nlp_scaling_constr_target_gradient nlp_scaling_max_gradient nlp_scaling_min_value
    nlp_scaling_obj_target_gradient nlp_upper_bound_inf nu_inc nu_init num_linear_variables
    obj_max_inc option_file_name outlev output_file pen_des_fact pen_init_fac pen_theta_max_fact
    penalty_init_max penalty_init_min penalty_max penalty_update_compl_tol
    penalty_update_infeasibility_tol piecewisepenalty_gamma_infeasi piecewisepenalty_gamma_obj
    point_perturbation_radius print_advanced_options print_frequency_time print_info_string
    print_options_documentation print_options_mode print_timing_statistics print_user_options
    replace_bounds required_infeasibility_reduction rho s_max s_phi s_theta sigma_max sigma_min
    skip_corr_if_neg_curv skip_corr_in_monotone_mode skip_finalize_solution_call soc_method
    soft_resto_pderror_reduction_factor start_with_resto suppress_all_output tau_min theta_max_fact
    theta_min theta_min_fact timing_statistics tiny_step_tol tiny_step_y_tol vartheta wantsol
    warm_start_bound_frac warm_start_bound_push warm_start_entire_iterate warm_start_mult_bound_push
    warm_start_mult_init_max warm_start_same_structure warm_start_slack_bound_frac
    warm_start_slack_bound_push warm_start_target_mu
    """.split()  # noqa: SIM905
)

_FORTRAN_NUMBER = re.compile(r"([-+]?[\d.]+)d([-+]?\d+)")
_IPOPT_TOL = 1e-8
_warned_of: set[str] = set()


def is_ignored(name: str) -> bool:
    return name in IGNORED_NAMES or name.startswith(_FAMILIES)


def plainly_spelt(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Undo the spellings that Ipopt allows: any letter case, 1d-8, and {"resto": {"tol": 1}}."""
    for name, value in given.items():
        lower = str(name).lower()
        if isinstance(value, Mapping) and is_ignored(f"{lower}."):
            yield from ((f"{lower}.{inner}".lower(), entry) for inner, entry in value.items())
        elif lower in _SHARED and isinstance(value, str):
            yield lower, _FORTRAN_NUMBER.sub(r"\1e\2", value.lower())
        else:
            yield lower if lower in _SHARED or is_ignored(lower) else name, value


def warn_of_ignored(method: str, names: Iterable[str], owner: str = "Ipopt") -> None:
    """Name each option once in a process: a library passes the same ones to every solve."""
    if fresh := [name for name in names if name not in _warned_of]:
        _warned_of.update(fresh)
        level = 1
        while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("cgbackend"):
            level += 1
        message = f"{method} ignores these {owner} options: {', '.join(fresh)}"
        warnings.warn(message, stacklevel=level)


def with_options_file(given: Mapping[str, Any], file_wins: bool) -> dict[str, Any]:
    """Add the file that Ipopt would read: `option_file_name`, or else ipopt.opt, if it exists."""
    given = dict(plainly_spelt(given))
    name = given.pop("option_file_name", None)
    if not (path := Path("ipopt.opt" if name is None else str(name))).is_file():
        return given
    try:
        words = shlex.split(path.read_text(encoding="utf-8-sig", errors="replace"), comments=True)
    except ValueError:
        raise OptionError(f"{path} has a quotation mark that is not closed.") from None
    if len(words) % 2:
        raise OptionError(f"{path} must hold pairs of a name and a value, and ends in {words[-1]}.")
    filed = dict(plainly_spelt(dict(zip(words[::2], words[1::2], strict=True))))
    return given | filed if file_wins else filed | given


def from_ipopt(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Restate options that were addressed to Ipopt. Where a name is in both, Ipopt's meaning wins.

    Names that Ipopt does not know pass through.
    """
    ours: dict[str, Any] = {}
    ignored = []
    for name, value in plainly_spelt(given):
        if value is None:
            continue
        if is_ignored(str(name)):
            ignored.append(name)
        else:
            ours["max_ipopt_iter" if name in ("max_iter", "maxit") else name] = value
    # In Ipopt this limit holds as well as tol, so it never loosens the answer. Ours replaces tol.
    with suppress(KeyError, TypeError, ValueError):
        if float(ours["constr_viol_tol"]) > float(ours.get("tol", _IPOPT_TOL)):
            del ours["constr_viol_tol"]
    warn_of_ignored(method, ignored)
    return ours
