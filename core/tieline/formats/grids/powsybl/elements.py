"""What becomes of each kind of element that PowSyBl has. A test holds this against the installed library."""

# The types of `get_identifiables` that have terminals and that the conversion knows. Any other with a terminal, such
# as a converter of the detailed DC model, counts as an injection and is named.
KNOWN_TYPES = (
    *("BUSBAR_SECTION", "LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE", "GROUND"),
    *("GENERATOR", "BATTERY", "LOAD", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR", "HVDC_CONVERTER_STATION"),
)
# Tables whose elements count as injections, and what the warning calls them.
INJECTIONS = {
    "static_var_compensators": "Static var compensator",
    "lcc_converter_stations": "HVDC converter",
    "vsc_converter_stations": "HVDC converter",
}
REFUSED = ("grounds",)
# A transformer's vector group, which PowSyBl keeps beside the model and leaves out of its own power flow.
CLOCK_EXTENSIONS = ("twoWindingsTransformerPhaseAngleClock", "threeWindingsTransformerPhaseAngleClock")
