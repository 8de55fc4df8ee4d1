from tieline_node.wire import diagnosis_pb2 as _diagnosis_pb2
from tieline_node.wire import filters_pb2 as _filters_pb2
from tieline_node.wire import group_pb2 as _group_pb2
from tieline_node.wire import joining_pb2 as _joining_pb2
from tieline_node.wire import propagation_pb2 as _propagation_pb2
from tieline_node.wire import solve_pb2 as _solve_pb2
from tieline_node.wire import stations_pb2 as _stations_pb2
from tieline_node.wire import topology_pb2 as _topology_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Message(_message.Message):
    __slots__ = ("round", "piggyback", "slot", "detour", "opening", "pipelining", "hello", "ready", "frame_offers", "held_frames", "halt", "halted", "doubts", "tie_evidence", "nominees", "shared_nominees", "sensitivities", "misfit", "known_case", "model_changed", "introduction", "arrivals", "recorded_times", "tie_lines", "has_equipment", "rewiring", "border_stations", "symptoms", "lineup_cost", "meter_count", "tie_switches", "component_sums", "island_marks", "drifting_islands", "readings_set_aside", "topology_flags", "elimination", "substitution", "separator_covariance", "bus_sums", "frame_changes", "angle_sums", "precision", "step_check", "largest_step", "worst_reading", "wild_readings", "readings_taken_back", "current_phasors", "duality_gap", "step_limits", "late_step_limits", "flow_sizes", "prior_test", "remembers", "innovation_test", "track_check", "no_local_estimate", "edge_readings", "edge_belief", "border_step", "has_phasors", "horizon_border", "equipment", "power_flow_check", "interval", "forcing", "observations", "shared_information", "consensus", "overlap_readings", "features", "graph_changes", "beliefs", "block_totals", "gossip_beliefs", "anchor_offers")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    PIGGYBACK_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    DETOUR_FIELD_NUMBER: _ClassVar[int]
    OPENING_FIELD_NUMBER: _ClassVar[int]
    PIPELINING_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    FRAME_OFFERS_FIELD_NUMBER: _ClassVar[int]
    HELD_FRAMES_FIELD_NUMBER: _ClassVar[int]
    HALT_FIELD_NUMBER: _ClassVar[int]
    HALTED_FIELD_NUMBER: _ClassVar[int]
    DOUBTS_FIELD_NUMBER: _ClassVar[int]
    TIE_EVIDENCE_FIELD_NUMBER: _ClassVar[int]
    NOMINEES_FIELD_NUMBER: _ClassVar[int]
    SHARED_NOMINEES_FIELD_NUMBER: _ClassVar[int]
    SENSITIVITIES_FIELD_NUMBER: _ClassVar[int]
    MISFIT_FIELD_NUMBER: _ClassVar[int]
    KNOWN_CASE_FIELD_NUMBER: _ClassVar[int]
    MODEL_CHANGED_FIELD_NUMBER: _ClassVar[int]
    INTRODUCTION_FIELD_NUMBER: _ClassVar[int]
    ARRIVALS_FIELD_NUMBER: _ClassVar[int]
    RECORDED_TIMES_FIELD_NUMBER: _ClassVar[int]
    TIE_LINES_FIELD_NUMBER: _ClassVar[int]
    HAS_EQUIPMENT_FIELD_NUMBER: _ClassVar[int]
    REWIRING_FIELD_NUMBER: _ClassVar[int]
    BORDER_STATIONS_FIELD_NUMBER: _ClassVar[int]
    SYMPTOMS_FIELD_NUMBER: _ClassVar[int]
    LINEUP_COST_FIELD_NUMBER: _ClassVar[int]
    METER_COUNT_FIELD_NUMBER: _ClassVar[int]
    TIE_SWITCHES_FIELD_NUMBER: _ClassVar[int]
    COMPONENT_SUMS_FIELD_NUMBER: _ClassVar[int]
    ISLAND_MARKS_FIELD_NUMBER: _ClassVar[int]
    DRIFTING_ISLANDS_FIELD_NUMBER: _ClassVar[int]
    READINGS_SET_ASIDE_FIELD_NUMBER: _ClassVar[int]
    TOPOLOGY_FLAGS_FIELD_NUMBER: _ClassVar[int]
    ELIMINATION_FIELD_NUMBER: _ClassVar[int]
    SUBSTITUTION_FIELD_NUMBER: _ClassVar[int]
    SEPARATOR_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    BUS_SUMS_FIELD_NUMBER: _ClassVar[int]
    FRAME_CHANGES_FIELD_NUMBER: _ClassVar[int]
    ANGLE_SUMS_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    STEP_CHECK_FIELD_NUMBER: _ClassVar[int]
    LARGEST_STEP_FIELD_NUMBER: _ClassVar[int]
    WORST_READING_FIELD_NUMBER: _ClassVar[int]
    WILD_READINGS_FIELD_NUMBER: _ClassVar[int]
    READINGS_TAKEN_BACK_FIELD_NUMBER: _ClassVar[int]
    CURRENT_PHASORS_FIELD_NUMBER: _ClassVar[int]
    DUALITY_GAP_FIELD_NUMBER: _ClassVar[int]
    STEP_LIMITS_FIELD_NUMBER: _ClassVar[int]
    LATE_STEP_LIMITS_FIELD_NUMBER: _ClassVar[int]
    FLOW_SIZES_FIELD_NUMBER: _ClassVar[int]
    PRIOR_TEST_FIELD_NUMBER: _ClassVar[int]
    REMEMBERS_FIELD_NUMBER: _ClassVar[int]
    INNOVATION_TEST_FIELD_NUMBER: _ClassVar[int]
    TRACK_CHECK_FIELD_NUMBER: _ClassVar[int]
    NO_LOCAL_ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    EDGE_READINGS_FIELD_NUMBER: _ClassVar[int]
    EDGE_BELIEF_FIELD_NUMBER: _ClassVar[int]
    BORDER_STEP_FIELD_NUMBER: _ClassVar[int]
    HAS_PHASORS_FIELD_NUMBER: _ClassVar[int]
    HORIZON_BORDER_FIELD_NUMBER: _ClassVar[int]
    EQUIPMENT_FIELD_NUMBER: _ClassVar[int]
    POWER_FLOW_CHECK_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    FORCING_FIELD_NUMBER: _ClassVar[int]
    OBSERVATIONS_FIELD_NUMBER: _ClassVar[int]
    SHARED_INFORMATION_FIELD_NUMBER: _ClassVar[int]
    CONSENSUS_FIELD_NUMBER: _ClassVar[int]
    OVERLAP_READINGS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    GRAPH_CHANGES_FIELD_NUMBER: _ClassVar[int]
    BELIEFS_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TOTALS_FIELD_NUMBER: _ClassVar[int]
    GOSSIP_BELIEFS_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_OFFERS_FIELD_NUMBER: _ClassVar[int]
    round: int
    piggyback: _solve_pb2.FrameChanges
    slot: int
    detour: Detour
    opening: _group_pb2.Opening
    pipelining: _group_pb2.Pipelining
    hello: _group_pb2.Hello
    ready: _group_pb2.Ready
    frame_offers: _group_pb2.FrameOffers
    held_frames: _group_pb2.HeldFrames
    halt: _group_pb2.Halt
    halted: _group_pb2.Halted
    doubts: _diagnosis_pb2.Doubts
    tie_evidence: _diagnosis_pb2.TieEvidence
    nominees: _diagnosis_pb2.Nominees
    shared_nominees: _diagnosis_pb2.SharedNominees
    sensitivities: _diagnosis_pb2.Sensitivities
    misfit: _diagnosis_pb2.Misfit
    known_case: _diagnosis_pb2.KnownCase
    model_changed: _diagnosis_pb2.ModelChanged
    introduction: _joining_pb2.Introduction
    arrivals: _joining_pb2.Arrivals
    recorded_times: _group_pb2.RecordedTimes
    tie_lines: _group_pb2.TieLines
    has_equipment: _stations_pb2.HasEquipment
    rewiring: _stations_pb2.Rewiring
    border_stations: _stations_pb2.BorderStations
    symptoms: _stations_pb2.Symptoms
    lineup_cost: _stations_pb2.LineupCost
    meter_count: _stations_pb2.MeterCount
    tie_switches: _topology_pb2.TieSwitches
    component_sums: _topology_pb2.ComponentSums
    island_marks: _topology_pb2.IslandMarks
    drifting_islands: _topology_pb2.DriftingIslands
    readings_set_aside: _topology_pb2.ReadingsSetAside
    topology_flags: _topology_pb2.TopologyFlags
    elimination: _solve_pb2.Elimination
    substitution: _solve_pb2.Substitution
    separator_covariance: _solve_pb2.SeparatorCovariance
    bus_sums: _solve_pb2.BusSums
    frame_changes: _solve_pb2.FrameChanges
    angle_sums: _solve_pb2.AngleSums
    precision: _solve_pb2.Precision
    step_check: _solve_pb2.StepCheck
    largest_step: _solve_pb2.LargestStep
    worst_reading: _solve_pb2.WorstReading
    wild_readings: _solve_pb2.WildReadings
    readings_taken_back: _solve_pb2.ReadingsTakenBack
    current_phasors: _solve_pb2.CurrentPhasors
    duality_gap: _solve_pb2.DualityGap
    step_limits: _solve_pb2.StepLimits
    late_step_limits: _solve_pb2.LateStepLimits
    flow_sizes: _solve_pb2.FlowSizes
    prior_test: _filters_pb2.PriorTest
    remembers: _filters_pb2.Remembers
    innovation_test: _filters_pb2.InnovationTest
    track_check: _filters_pb2.TrackCheck
    no_local_estimate: _filters_pb2.NoLocalEstimate
    edge_readings: _filters_pb2.EdgeReadings
    edge_belief: _filters_pb2.EdgeBelief
    border_step: _filters_pb2.BorderStep
    has_phasors: _filters_pb2.HasPhasors
    horizon_border: _filters_pb2.HorizonBorder
    equipment: _filters_pb2.Equipment
    power_flow_check: _filters_pb2.PowerFlowCheck
    interval: _filters_pb2.Interval
    forcing: _filters_pb2.Forcing
    observations: _filters_pb2.Observations
    shared_information: _filters_pb2.SharedInformation
    consensus: _filters_pb2.Consensus
    overlap_readings: _filters_pb2.OverlapReadings
    features: _filters_pb2.Features
    graph_changes: _propagation_pb2.GraphChanges
    beliefs: _propagation_pb2.Beliefs
    block_totals: _propagation_pb2.BlockTotals
    gossip_beliefs: _propagation_pb2.GossipBeliefs
    anchor_offers: _propagation_pb2.AnchorOffers
    def __init__(self, round: _Optional[int] = ..., piggyback: _Optional[_Union[_solve_pb2.FrameChanges, _Mapping]] = ..., slot: _Optional[int] = ..., detour: _Optional[_Union[Detour, _Mapping]] = ..., opening: _Optional[_Union[_group_pb2.Opening, _Mapping]] = ..., pipelining: _Optional[_Union[_group_pb2.Pipelining, _Mapping]] = ..., hello: _Optional[_Union[_group_pb2.Hello, _Mapping]] = ..., ready: _Optional[_Union[_group_pb2.Ready, _Mapping]] = ..., frame_offers: _Optional[_Union[_group_pb2.FrameOffers, _Mapping]] = ..., held_frames: _Optional[_Union[_group_pb2.HeldFrames, _Mapping]] = ..., halt: _Optional[_Union[_group_pb2.Halt, _Mapping]] = ..., halted: _Optional[_Union[_group_pb2.Halted, _Mapping]] = ..., doubts: _Optional[_Union[_diagnosis_pb2.Doubts, _Mapping]] = ..., tie_evidence: _Optional[_Union[_diagnosis_pb2.TieEvidence, _Mapping]] = ..., nominees: _Optional[_Union[_diagnosis_pb2.Nominees, _Mapping]] = ..., shared_nominees: _Optional[_Union[_diagnosis_pb2.SharedNominees, _Mapping]] = ..., sensitivities: _Optional[_Union[_diagnosis_pb2.Sensitivities, _Mapping]] = ..., misfit: _Optional[_Union[_diagnosis_pb2.Misfit, _Mapping]] = ..., known_case: _Optional[_Union[_diagnosis_pb2.KnownCase, _Mapping]] = ..., model_changed: _Optional[_Union[_diagnosis_pb2.ModelChanged, _Mapping]] = ..., introduction: _Optional[_Union[_joining_pb2.Introduction, _Mapping]] = ..., arrivals: _Optional[_Union[_joining_pb2.Arrivals, _Mapping]] = ..., recorded_times: _Optional[_Union[_group_pb2.RecordedTimes, _Mapping]] = ..., tie_lines: _Optional[_Union[_group_pb2.TieLines, _Mapping]] = ..., has_equipment: _Optional[_Union[_stations_pb2.HasEquipment, _Mapping]] = ..., rewiring: _Optional[_Union[_stations_pb2.Rewiring, _Mapping]] = ..., border_stations: _Optional[_Union[_stations_pb2.BorderStations, _Mapping]] = ..., symptoms: _Optional[_Union[_stations_pb2.Symptoms, _Mapping]] = ..., lineup_cost: _Optional[_Union[_stations_pb2.LineupCost, _Mapping]] = ..., meter_count: _Optional[_Union[_stations_pb2.MeterCount, _Mapping]] = ..., tie_switches: _Optional[_Union[_topology_pb2.TieSwitches, _Mapping]] = ..., component_sums: _Optional[_Union[_topology_pb2.ComponentSums, _Mapping]] = ..., island_marks: _Optional[_Union[_topology_pb2.IslandMarks, _Mapping]] = ..., drifting_islands: _Optional[_Union[_topology_pb2.DriftingIslands, _Mapping]] = ..., readings_set_aside: _Optional[_Union[_topology_pb2.ReadingsSetAside, _Mapping]] = ..., topology_flags: _Optional[_Union[_topology_pb2.TopologyFlags, _Mapping]] = ..., elimination: _Optional[_Union[_solve_pb2.Elimination, _Mapping]] = ..., substitution: _Optional[_Union[_solve_pb2.Substitution, _Mapping]] = ..., separator_covariance: _Optional[_Union[_solve_pb2.SeparatorCovariance, _Mapping]] = ..., bus_sums: _Optional[_Union[_solve_pb2.BusSums, _Mapping]] = ..., frame_changes: _Optional[_Union[_solve_pb2.FrameChanges, _Mapping]] = ..., angle_sums: _Optional[_Union[_solve_pb2.AngleSums, _Mapping]] = ..., precision: _Optional[_Union[_solve_pb2.Precision, _Mapping]] = ..., step_check: _Optional[_Union[_solve_pb2.StepCheck, _Mapping]] = ..., largest_step: _Optional[_Union[_solve_pb2.LargestStep, _Mapping]] = ..., worst_reading: _Optional[_Union[_solve_pb2.WorstReading, _Mapping]] = ..., wild_readings: _Optional[_Union[_solve_pb2.WildReadings, _Mapping]] = ..., readings_taken_back: _Optional[_Union[_solve_pb2.ReadingsTakenBack, _Mapping]] = ..., current_phasors: _Optional[_Union[_solve_pb2.CurrentPhasors, _Mapping]] = ..., duality_gap: _Optional[_Union[_solve_pb2.DualityGap, _Mapping]] = ..., step_limits: _Optional[_Union[_solve_pb2.StepLimits, _Mapping]] = ..., late_step_limits: _Optional[_Union[_solve_pb2.LateStepLimits, _Mapping]] = ..., flow_sizes: _Optional[_Union[_solve_pb2.FlowSizes, _Mapping]] = ..., prior_test: _Optional[_Union[_filters_pb2.PriorTest, _Mapping]] = ..., remembers: _Optional[_Union[_filters_pb2.Remembers, _Mapping]] = ..., innovation_test: _Optional[_Union[_filters_pb2.InnovationTest, _Mapping]] = ..., track_check: _Optional[_Union[_filters_pb2.TrackCheck, _Mapping]] = ..., no_local_estimate: _Optional[_Union[_filters_pb2.NoLocalEstimate, _Mapping]] = ..., edge_readings: _Optional[_Union[_filters_pb2.EdgeReadings, _Mapping]] = ..., edge_belief: _Optional[_Union[_filters_pb2.EdgeBelief, _Mapping]] = ..., border_step: _Optional[_Union[_filters_pb2.BorderStep, _Mapping]] = ..., has_phasors: _Optional[_Union[_filters_pb2.HasPhasors, _Mapping]] = ..., horizon_border: _Optional[_Union[_filters_pb2.HorizonBorder, _Mapping]] = ..., equipment: _Optional[_Union[_filters_pb2.Equipment, _Mapping]] = ..., power_flow_check: _Optional[_Union[_filters_pb2.PowerFlowCheck, _Mapping]] = ..., interval: _Optional[_Union[_filters_pb2.Interval, _Mapping]] = ..., forcing: _Optional[_Union[_filters_pb2.Forcing, _Mapping]] = ..., observations: _Optional[_Union[_filters_pb2.Observations, _Mapping]] = ..., shared_information: _Optional[_Union[_filters_pb2.SharedInformation, _Mapping]] = ..., consensus: _Optional[_Union[_filters_pb2.Consensus, _Mapping]] = ..., overlap_readings: _Optional[_Union[_filters_pb2.OverlapReadings, _Mapping]] = ..., features: _Optional[_Union[_filters_pb2.Features, _Mapping]] = ..., graph_changes: _Optional[_Union[_propagation_pb2.GraphChanges, _Mapping]] = ..., beliefs: _Optional[_Union[_propagation_pb2.Beliefs, _Mapping]] = ..., block_totals: _Optional[_Union[_propagation_pb2.BlockTotals, _Mapping]] = ..., gossip_beliefs: _Optional[_Union[_propagation_pb2.GossipBeliefs, _Mapping]] = ..., anchor_offers: _Optional[_Union[_propagation_pb2.AnchorOffers, _Mapping]] = ...) -> None: ...

class Detour(_message.Message):
    __slots__ = ("sender", "receiver", "sequence", "acknowledged", "best_effort", "message")
    SENDER_FIELD_NUMBER: _ClassVar[int]
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGED_FIELD_NUMBER: _ClassVar[int]
    BEST_EFFORT_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    sender: str
    receiver: str
    sequence: int
    acknowledged: int
    best_effort: bool
    message: Message
    def __init__(self, sender: _Optional[str] = ..., receiver: _Optional[str] = ..., sequence: _Optional[int] = ..., acknowledged: _Optional[int] = ..., best_effort: bool = ..., message: _Optional[_Union[Message, _Mapping]] = ...) -> None: ...
