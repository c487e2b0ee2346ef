export type Severity = "info" | "warning" | "critical";

export interface NodeState {
  /** Slurm's base state and flags, joined by +. */
  state: string;
  standing: "in_service" | "resting" | "failed" | "taken_out";
  reason: string;
}

export interface SlurmNode extends NodeState {
  name: string;
  entities: string[];
}

export interface JobSummary {
  id: string;
  task: string;
  user: string;
  partition: string;
  name: string;
  started: string | null;
  size: number;
}

export interface Job extends JobSummary {
  nodes: string[];
  entities: string[];
}

export interface Action {
  id: string;
  time: string;
  action: string;
  outcome: string;
  node: string | null;
  detail: string;
  by: string;
}

export interface SlurmStatus {
  source: string;
  state: "starting" | "connected" | "disconnected";
  detail: string;
  answered: string | null;
  nodes: number;
  jobs: number;
  applies: boolean;
  action: "none" | "comment" | "drain";
  dry_run: boolean;
  max_per_hour: number;
  max_total: number;
  halted: string;
  paused: string;
}

/** Why an incident ended. Only `recovered` means that readings showed the fault to be gone. */
export type Outcome = "recovered" | "repaired" | "accepted" | "expired" | "removed";

/** A person's act: who did it, their comment, and when by the wall clock. */
export interface Act {
  by: string;
  comment: string;
  time?: string;
}

export interface AlertEvent {
  id: string;
  time: string;
  /** When the first sign was seen, which may be before the incident fired. */
  since: string;
  state: "firing" | "resolved";
  severity: Severity;
  kind: string;
  kinds: string[];
  stream: string;
  entities: string[];
  sensors: string[];
  summary: string;
  details: string[];
  labels: Record<string, string>;
  /** An event that an earlier release stored may lack this field and those that follow. */
  jobs?: JobSummary[];
  states?: Record<string, NodeState>;
  rules?: string[];
  /** When the incident first fired. Every duration counts from here. */
  started?: string | null;
  /** The entities, and then the nodes that an outage or a shift covers. */
  nodes?: string[];
  outcome?: Outcome | null;
}

/** An incident's latest event, with how the incident stands now. */
export interface Alert extends AlertEvent {
  acknowledged?: Act | null;
  /** This list is empty unless every paging finding is muted. */
  silenced_by?: string[];
  /** The incident with every finding at its worst, dated by the finding that leads it. */
  peak?: AlertEvent | null;
  findings?: Finding[];
}

/** What a sensor reads in the latest step. */
export interface PresentReading {
  time: string;
  entity: string | null;
  sensor: string;
  reading: number | null;
  summary: string;
}

/** An alert over its whole life, with the fields of its latest event. */
export interface Incident extends Alert {
  started: string;
  ended: string | null;
  worst: Severity;
  /** The summary of its peak. */
  cause: string;
  repaired: Act | null;
  /** The person's act that ended it, if one did. */
  decided: (Act & { type: "accepted" | "repaired" }) | null;
  present: PresentReading | null;
}

export interface IncidentPage {
  incidents: Incident[];
  total: number;
  next: string | null;
}

/** What one rule found on one part of a node, or on a rack or the fleet. */
export interface Finding {
  entity: string | null;
  subject: string;
  part: string;
  rule: string;
  kind: string;
  severity: Severity;
  sensors: string[];
  summary: string;
  since: string;
  time: string;
  reading: number | null;
  expected: number | null;
  silenced_by: string[];
}

/** A finding at its worst. */
export interface Evidence extends Finding {
  /** A finding that was accepted as normal has no advice. */
  advice: string | null;
  active: boolean;
}

export interface TimelineEntry {
  /** The time on the stream's clock. */
  time: string;
  type: string;
  summary: string;
  by: string | null;
  comment: string | null;
  severity: Severity | null;
  /** The wall-clock time of a person's act. */
  recorded: string | null;
}

export interface IncidentDetail extends Incident {
  events: AlertEvent[];
  evidence: Evidence[];
  timeline: TimelineEntry[];
  /** How many entries are left out of the middle of a very long timeline. */
  timeline_omitted: number;
}

export interface Acceptance extends Required<Act> {
  id: string;
  stream: string;
  incident: string;
  summary: string;
}

export interface Sensor {
  name: string;
  kind: string;
  unit: string;
}

export interface Plot {
  sensors: string[];
  outlying: number;
  group?: string;
}

export interface QcatFigures {
  entropy: number;
  uncertainty: number;
  surprisal: number | null;
}

export interface Summary {
  time: string;
  entities: number;
  plots: Plot[];
  entropy: Record<string, number>;
  /** By group and sensor: the 5, 25, 50, 75 and 95% quantiles. */
  quantiles: Record<string, Record<string, number[]>>;
  /** By group: two sensors, then the nine measures. */
  scagnostics?: Record<string, [string, string, ...number[]][]>;
  qcats?: Record<string, QcatFigures>;
  /** All its readings came too late. */
  unscored?: boolean;
}

/** The arrays have a row for each name and a column for each sensor, with NaN for no reading. */
export interface Frame extends Summary {
  names: string[];
  labels: Record<string, (string | null)[]>;
  sensors: Sensor[];
  values: Float32Array;
  z: Float32Array;
  expected: Float32Array;
}

export interface Counts {
  received: number;
  errors: number;
  dropped: Record<string, number>;
  samples: { reason: string; detail: string }[];
}

export interface CollectorStatus extends Counts {
  type: string;
  name: string;
  source: string;
  state: string;
  detail: string;
  nodes: number;
  examples: string[];
  sensors: Record<string, string>;
  rate: number;
}

export interface StreamStatus {
  name: string;
  kind: "fleet" | "records";
  preset: string | null;
  state: "empty" | "warming_up" | "live" | "stale" | "finished";
  simulated: boolean;
  time: string | null;
  interval: number;
  lag: number | null;
  catching_up: boolean;
  /** Its scoring has not come round for long. */
  stuck: boolean;
  alerts: Record<Severity, number>;
  entities: number;
  known: number;
  skew: Record<string, number>;
  failing: string[];
  warnings: string[];
  sensor_table: {
    name: string;
    role: string;
    part: string;
    unit: string;
    bad: "high" | "low" | "both" | "none";
    source: "name" | "values" | "config";
  }[];
  groups: { name: string; nodes: number; examples: string[]; source: "found" | "config" }[];
  scoring: Counts;
  collectors: CollectorStatus[];
  slurm: SlurmStatus | null;
}

export interface Matcher {
  name: string;
  value: string;
  negate?: boolean;
}

/** A firing alert with a finding that a silence mutes. */
export interface CoveredAlert extends Pick<Alert, "id" | "stream" | "summary" | "severity"> {
  /** This is false if other findings of the alert still page. */
  whole: boolean;
}

export interface Silence {
  id: string;
  matchers: Matcher[];
  starts_at: string;
  ends_at: string;
  created_by: string;
  comment: string;
  covers: string;
  alerts: CoveredAlert[];
  warnings: string[];
}
