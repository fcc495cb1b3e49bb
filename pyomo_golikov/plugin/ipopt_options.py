"""Reads options as users of Ipopt give them: by Ipopt's names, as strings, or in a file."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..nlp.errors import OptionError
from ..nlp.options import DECLARED, PATH, Options, make_options, one_of, read_value
from .text import decode

# These are the names that other solvers have for our options, without their underscores and slashes.
_SYNONYMS = {
    "time_limit": "maxwalltime timelimit timelim tmlim reslim seconds sec maxtime limitstime",
    "rel_gap": "mipgap miprelgap relgap relmipgap optcr epgap ratio ratiogap gap limitsgap "
    "allowablefractiongap",
    "abs_gap": "mipgapabs mipabsgap absgap absmipgap optca epagap allowablegap limitsabsgap",
    "max_nodes": "nodelimit nodelim nodlim maxnodes mipmaxnodes limitsnodes",
}
RENAMED = {other: ours for ours, others in _SYNONYMS.items() for other in others.split()}
SCALING_METHODS = {
    "gradient-based": "gradient",
    "user-scaling": "gradient",
    "equilibration-based": "gradient",
    "none": "none",
}
# The options that concern only Ipopt's insides, or WaterTAP's. The families are those of its linear solvers.
_INTERNAL_FAMILIES = ("ma27_", "ma28_", "ma57_", "ma77_", "ma86_", "ma97_", "mumps_", "pardiso_",
                      "pardisomkl_", "spral_", "wsmp_")  # fmt: skip
INTERNAL = frozenset(
    """
    accept_after_max_steps accept_every_trial_step adaptive_mu_globalization
    adaptive_mu_kkt_norm_type adaptive_mu_kkterror_red_fact adaptive_mu_kkterror_red_iters
    adaptive_mu_monotone_init_factor adaptive_mu_restore_previous_iterate alpha_for_y
    alpha_for_y_tol alpha_min_frac alpha_red_factor barrier_tol_factor bound_frac
    bound_mult_init_method bound_mult_init_val bound_mult_reset_threshold bound_relax_factor
    check_derivatives_for_naninf constr_mult_init_max constr_mult_reset_threshold
    constraint_violation_norm_type corrector_compl_avrg_red_fact corrector_type delta
    dependency_detection_with_rhs dependency_detector derivative_test derivative_test_first_index
    derivative_test_perturbation derivative_test_print_all derivative_test_tol
    diverging_iterates_tol eta_phi evaluate_orig_obj_at_resto_trial expect_infeasible_problem
    expect_infeasible_problem_ctol expect_infeasible_problem_ytol fast_step_computation
    file_append file_print_level filter_margin_fact filter_max_margin filter_reset_trigger
    findiff_perturbation first_hessian_perturbation fixed_mu_oracle fixed_variable_treatment
    gamma_phi gamma_theta grad_f_constant gradient_approximation hessian_approximation
    hessian_approximation_space hessian_constant honor_original_bounds hsllib inf_pr_output
    jac_c_constant jac_d_constant jacobian_approximation jacobian_regularization_exponent
    jacobian_regularization_value kappa_d kappa_sigma kappa_soc least_square_init_duals
    least_square_init_primal limited_memory_aug_solver limited_memory_init_val
    limited_memory_init_val_max limited_memory_init_val_min limited_memory_initialization
    limited_memory_max_history limited_memory_max_skipping limited_memory_special_for_resto
    limited_memory_update_type line_search_method linear_scaling_on_demand linear_solver
    linear_system_scaling max_filter_resets max_hessian_perturbation max_refinement_steps
    max_resto_iter max_soc max_soft_resto_iters mehrotra_algorithm min_hessian_perturbation
    min_refinement_steps mu_allow_fast_monotone_decrease mu_linear_decrease_factor mu_max
    mu_max_fact mu_min mu_oracle mu_strategy mu_superlinear_decrease_power mu_target
    neg_curv_test_reg neg_curv_test_tol nlp_lower_bound_inf nlp_scaling_constr_target_gradient
    nlp_scaling_max_gradient nlp_scaling_min_value nlp_scaling_obj_target_gradient
    nlp_upper_bound_inf nu_inc nu_init obj_max_inc outlev pardisolib perturb_always_cd
    perturb_dec_fact perturb_inc_fact perturb_inc_fact_first point_perturbation_radius
    print_advanced_options print_frequency_iter print_frequency_time print_info_string
    print_options_documentation print_options_mode print_timing_statistics print_user_options
    quality_function_balancing_term quality_function_centrality quality_function_max_section_steps
    quality_function_norm_type quality_function_section_qf_tol quality_function_section_sigma_tol
    recalc_y recalc_y_feas_tol replace_bounds required_infeasibility_reduction
    residual_improvement_factor residual_ratio_max residual_ratio_singular
    resto_failure_feasibility_threshold resto_penalty_parameter resto_proximity_weight rho s_max
    s_phi s_theta sb sigma_max sigma_min skip_corr_if_neg_curv skip_corr_in_monotone_mode
    skip_finalize_solution_call slack_bound_frac slack_bound_push slack_move soc_method
    soft_resto_pderror_reduction_factor start_with_resto tau_min theta_max_fact theta_min_fact
    timing_statistics tiny_step_tol tiny_step_y_tol wantsol warm_start_bound_frac
    warm_start_bound_push warm_start_entire_iterate warm_start_mult_bound_push
    warm_start_mult_init_max warm_start_same_structure warm_start_slack_bound_frac
    warm_start_slack_bound_push warm_start_target_mu watchdog_shortened_iter_trigger
    watchdog_trial_iter_max obj_scaling_factor ignore_constraint_scaling ignore_variable_scaling
    """.split()  # noqa: SIM905
)
LINEAR_SOLVERS = frozenset([family[:-1] for family in _INTERNAL_FAMILIES]) - {"ma28"}
_OTHER_NAMES = ("max_wall_time", "nlp_scaling_method", "option_file_name", *sorted(INTERNAL))


def read_options(*layers: Mapping[str, Any]) -> tuple[Options, list[str]]:
    """Return the options, and the names of those that are ignored. Later layers prevail over earlier."""
    given: dict[str, Any] = {}
    for layer in layers:
        given.update(_canonical(layer))
    path = given.pop("option_file_name", None)
    if path:
        given = {**read_option_file(read_value("option_file_name", PATH, path)), **given}
    if str(given.get("obj_scaling_factor", "")).lstrip().startswith("-"):
        raise OptionError(
            "A negative 'obj_scaling_factor' is not supported: give the Objective sense=maximize."
        )
    ignored = [name for name in given if _is_internal(name)]
    kept = {name: value for name, value in given.items() if name not in ignored}
    return make_options(kept, _OTHER_NAMES), ignored


def _is_internal(name: str) -> bool:
    if name.startswith("resto."):  # Ipopt's prefix for its restoration phase
        return name[6:] in INTERNAL or name[6:] in DECLARED
    return name in INTERNAL or name.startswith(_INTERNAL_FAMILIES)


def _canonical(layer: Mapping[str, Any]) -> dict[str, Any]:
    result = {}
    for key, value in layer.items():
        name = str(key).lower().removeprefix("of_")  # Pyomo's prefix for Ipopt's options file
        if name == "nlp_scaling_method" and value is not None:
            method = read_value(name, one_of(*SCALING_METHODS), value)
            name, value = "scaling", SCALING_METHODS[method]
        result[RENAMED.get(re.sub(r"^bonmin\.|[_/]", "", name), name)] = value
    return result


def parse_options(text: str) -> dict[str, str]:
    """Return pairs `name value` or `name=value`. Quotes protect a value, and # starts a comment."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace += "=\N{NO-BREAK SPACE}"
    lexer.whitespace_split, lexer.escape = True, ""  # a backslash belongs to a Windows path
    try:
        words = list(lexer)
    except ValueError:
        raise OptionError(f"A quotation mark is not closed in {text.strip()!r}.") from None
    if len(words) % 2:
        raise OptionError(f"Expected pairs of a name and a value, not {text.strip()!r}.")
    return dict(zip(words[::2], words[1::2], strict=True))


def read_option_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        text = decode(Path(path).read_bytes())
    except OSError as error:
        raise OptionError(f"Cannot read the options file '{path}': {error.strerror}.") from None
    options: dict[str, Any] = {}
    for number, line in enumerate(text.splitlines(), 1):
        try:
            pairs = _canonical(parse_options(line))
            make_options({k: v for k, v in pairs.items() if not _is_internal(k)}, _OTHER_NAMES)
        except OptionError as error:
            raise OptionError(f"{path}, line {number}: {error}") from None
        options.update(pairs)
    return options
