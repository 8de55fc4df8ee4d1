"""Every table and column of pandapower and pypowsybl has a known fate. A new release that adds one fails here.

To classify it, decide whether it can change an admittance, a connection or an injection. If so, the conversion must
model it, name it in a note or refuse it. Then add it below.
"""

import inspect
import re

import pandapower as pp
import pypowsybl as ps
import pytest

from tieline.formats.grids.pandapower import elements as pandapower_elements
from tieline.formats.grids.powsybl import elements as powsybl_elements

# Columns are given as patterns. Those under "*" hold for every table.
PANDAPOWER_MODELLED = {
    "*": "name in_service bus (from|to|hv|mv|lv)_bus scaling p_mw q_mvar",
    "bus": "vn_kv zone",
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent",
    "gen": "vm_pu slack",
    "ext_grid": "vm_pu va_degree",
    "switch": "element et closed z_ohm in_ka",
    "shunt": "vn_kv step id_characteristic_table step_dependency_table",
    "line": "length_km [rx]_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel",
    "trafo trafo3w": "sn_(.v_)?mva vn_.v_kv vkr?_(.v_)?percent pfe_kw i0_percent shift_(.v_)?degree parallel df "
    "tap_(side|neutral|step_percent|step_degree|pos|changer_type|at_star_point|dependency_table) "
    "id_characteristic_table",
    "impedance": "[rx](ft|tf)_pu [gb][ft]_pu sn_mva",  # refused where it differs by direction
    "dcline": "loss_percent loss_mw vm_(from|to)_pu",
    "ward xward": "p[sz]_mw q[sz]_mvar [rx]_ohm vm_pu",
    "measurement": "measurement_type element_type element value std_dev side",
}
PANDAPOWER_NAMED = {
    "load": "const_[zi]_[pq]_percent",
    "asymmetric_load asymmetric_sgen": "p_[abc]_mw q_[abc]_mvar",
    "gen ext_grid xward": "slack_weight",  # with distributed_slack
    "gen sgen dcline": "(min|max)_q_(from_|to_)?mvar id_q_capability_characteristic "
    "reactive_capability_curve curve_style",
}
# Descriptions, ratings, and data for short circuits, optimization and controllers.
PANDAPOWER_NO_BEARING = {
    "*": "type std_type geo sn_([abc]_)?mva controllable current_source",
    "motor": "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    "storage": "soc_percent (min|max)_e_mwh",
    "shunt": "max_step",
    "trafo trafo3w": "tap_(min|max)",
    "dcline": "max_p_mw",
    "pwl_cost poly_cost controller group": ".*",
}

POWSYBL_MODELLED = {
    "*": r"name connected\d? bus\d?_id bus_breaker_bus\d?_id voltage_level\d?_id",
    "bus_breaker_view_buses buses": "v_mag v_angle fictitious_[pq]0",
    "voltage_levels": "substation_id nominal_v topology_kind",
    "substations": "country",
    "switches": "open retained",
    "busbar_sections": "",
    "lines": "r x [gb][12]",
    "2_windings_transformers 3_windings_transformers": r"[rxgb]\d?(_at_current_tap)? rated_u\d rho\d? alpha\d? "
    r"(ratio|phase)_tap_position\d",
    "ratio_tap_changers phase_tap_changers": "side tap solved_tap_position",
    "ratio_tap_changer_steps phase_tap_changer_steps": "side rho alpha [rxgb]",
    "shunt_compensators": "g b model_type (solved_)?section_count",
    "linear_shunt_compensator_sections non_linear_shunt_compensator_sections": "[gb](_per_section)?",
    "loads": "[pq]0",
    "generators batteries": "target_[pqv] voltage_regulator_on regulated_bus_id",
    "boundary_lines dangling_lines": "[rxgb] [pq]0 pairing_key ucte_xnode_code paired tie_line_id",
    "boundary_lines_generation dangling_lines_generation": "target_[pq]",
    "tie_lines": r"(boundary|dangling)_line\d_id pairing_key ucte_xnode_code",
    "aliases identifiables terminals injections branches": "type alias alias_type element_side",
}
# The DC side is behind converters, which are named.
POWSYBL_NAMED = {"voltage_source_converters hvdc_lines dc_buses dc_grounds dc_lines dc_nodes dc_switches": ".*"}
# Results, descriptions, limits, and the settings of controllers, of which none runs here.
POWSYBL_NO_BEARING = {
    "*": r"fictitious node\d? [pqi]\d? (min|max)_[pq](_at_(target_)?p)? reactive_limits_kind rated_s\d? "
    r"selected_limits_group(_\d)? (connected|synchronous)_component",
    "voltage_levels": "(high|low)_voltage_limit",
    "substations": "TSO geo_tags",
    "switches": "kind",
    "busbar_sections": "v angle",
    "loads": "type",
    "generators": "energy_source condenser equivalent_local_target_v regulated_(element|bus_breaker_bus)_id",
    "boundary_lines dangling_lines": "boundary_([pqi]|v_mag|v_angle)",
    "boundary_lines_generation dangling_lines_generation": "target_v voltage_regulator_on",
    "ratio_tap_changers phase_tap_changers shunt_compensators linear_shunt_compensator_sections": "(low|high)_tap oltc "
    "step_count max_section_count regulating(_bus_id)? regulated_side regulation_(mode|value) target_(v|deadband) "
    "voltage_regulation_on",
    "areas areas_boundaries areas_voltage_levels elements_properties sub_networks loading_limits operational_limits "
    "voltage_angle_limits reactive_capability_curve_points": ".*",
}
POWSYBL_OTHER_EXTENSIONS = (
    "activePowerControl branchObservability busbarSectionPosition cgmesMetadataModels coordinatedReactiveControl "
    "detail discreteMeasurements entsoeArea entsoeCategory generatorConnectionLevel generatorShortCircuit "
    "hvdcAngleDroopActivePowerControl hvdcOperatorActivePowerRange identifiableShortCircuit injectionObservability "
    "linePosition measurements position referencePriorities secondaryVoltageControl standbyAutomaton "
    "substationPosition synchronizedGeneratorProperties synchronousGeneratorProperties voltagePerReactivePowerControl "
    "voltageRegulation"
)


def unclassified(tables, whole, *classes, known=()):
    """The tables that neither the conversion nor a class has, and the columns that no pattern matches."""
    patterns = {name: [] for name in ("*", *known)}
    for names, columns in (item for one in classes for item in one.items()):
        for name in names.split():
            patterns.setdefault(name, []).extend(columns.split())
    found = [name for name in tables if name not in patterns and name not in whole]
    for name in tables.keys() & patterns.keys() - set(whole):
        pattern = re.compile("|".join(patterns["*"] + patterns[name]))
        found += [f"{name}.{column}" for column in tables[name] if not pattern.fullmatch(column)]
    return found


def pandapower_unclassified(net):
    tables = {name: table for name, table in net.items() if hasattr(table, "columns") and not re.match("_|res_", name)}
    ours = pandapower_elements
    whole, classes = (*ours.CONVERTERS, *ours.DC_SIDE, *ours.REFUSED), (PANDAPOWER_MODELLED, PANDAPOWER_NAMED)
    return unclassified(tables, whole, *classes, PANDAPOWER_NO_BEARING, known=(*ours.MODELLED, *ours.LOADS))


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_pandapower_has_nothing_that_we_have_not_classified():
    net = pp.create_empty_network()
    assert pandapower_unclassified(net) == []
    net["upfc"], net.line["x0_ohm"] = net.tcsc, []
    assert pandapower_unclassified(net) == ["upfc", "line.x0_ohm"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pypowsybl_has_nothing_that_we_have_not_classified():
    network, ours = ps.network.create_empty(), powsybl_elements
    tables = {
        name.removeprefix("get_"): getter(all_attributes=True)
        for name, getter in inspect.getmembers(network, inspect.ismethod)
        if name.startswith("get_")
        and name != "get_elements"
        and "all_attributes" in inspect.signature(getter).parameters
    }
    assert len(tables) > 40
    whole = (*ours.INJECTIONS, *ours.REFUSED)
    assert unclassified(tables, whole, POWSYBL_MODELLED, POWSYBL_NAMED, POWSYBL_NO_BEARING) == []
    extensions = {"slackTerminal", *ours.CLOCK_EXTENSIONS, *POWSYBL_OTHER_EXTENSIONS.split()}
    assert set(ps.network.get_extensions_names()) - extensions == set()
