/** The records from `from` on were made by one run of a primary. */
interface Run {
  term: number;
  token: string;
  from: number;
}

/** Part of the storage format. */
export interface LineageState {
  /** Nothing until the database has had a replica. */
  database?: string;
  /** How many records have been applied, ever. */
  sequence: number;
  runs: Run[];
}

/** Where a copy has got to. The token of the run tells one history from another of the same length. */
export interface LogPosition {
  database?: string;
  term: number;
  token?: string;
  sequence: number;
}

const MOST_RUNS = 1000;

/** Which database this is, and which primaries have written its log. */
export class Lineage implements LineageState {
  database: string | undefined;
  sequence = 0;
  runs: Run[] = [];

  get term(): number {
    return this.runs.at(-1)?.term ?? 1;
  }

  get position(): LogPosition {
    return { database: this.database, term: this.term, token: this.runs.at(-1)?.token, sequence: this.sequence };
  }

  /** Call while the record that begins a run is applied, once it has been counted. */
  beginRun(database: string, term: number, token: string): void {
    this.database = database;
    this.runs = [...this.runs.slice(1 - MOST_RUNS), { term, token, from: this.sequence - 1 }];
  }

  /** Whether all that a copy has is in this log too. One from before the oldest run that is known is taken to be. */
  continues({ token, sequence }: LogPosition): boolean {
    const at = this.runs.findIndex((run) => run.token === token);
    if (at < 0) return this.runs.length === MOST_RUNS && sequence <= this.runs[0].from;
    return sequence <= (this.runs[at + 1]?.from ?? this.sequence);
  }

  capture(): LineageState {
    return { database: this.database, sequence: this.sequence, runs: this.runs };
  }

  restore(state: LineageState | undefined): void {
    Object.assign(this, state);
  }
}
