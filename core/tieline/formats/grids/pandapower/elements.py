"""What becomes of each of pandapower's tables and options. A test holds this against the installed library."""

MODELLED = ("ext_grid", "gen", "dcline", "shunt", "switch", "line", "trafo", "trafo3w", "impedance")
# These have a power for each phase, with the sign of a load.
ASYMMETRIC = {"asymmetric_load": 1, "asymmetric_sgen": -1}
LOADS = ("load", "sgen", "motor", "storage", "ward", "xward", *ASYMMETRIC)
# These count as injections and are named, which stands for all that is behind them.
CONVERTERS = ("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
DC_SIDE = ("bus_dc", "line_dc", "source_dc", "load_dc")
# Refused while in service, as is any other table of elements at buses.
REFUSED = ("tcsc",)

# The `user_pf_options` that change the network's admittances, and that pandapower applies for us.
APPLIED_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")
# Those that would change them too, each with the value that does.
NAMED_OPTIONS = {"calculate_voltage_angles": False, "neglect_open_switch_branches": True, "tdpf": True}
POWER_FLOW_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack")
