/** Without word from a partition's leader for this long, its lag is unknown. */
export const LAG_KNOWN_FOR_MS = 5000;

/** How the link to Kafka is doing, for /v1/status and the metrics. */
export interface KafkaStatus {
  state: "connecting" | "consuming" | "paused";
  /** What stands in the way, when something does. */
  problem?: string;
  /** Records yet to be read, by topic. A topic is missing while that is unknown. */
  lag: Record<string, number>;
  records: Record<"read" | "bad" | "tombstone", number>;
  incidents: Record<
    | "offset_out_of_range"
    | "topic_recreated"
    | "shared_group"
    | "dead_letter_lost"
    | "events_lost"
    | "reconnect"
    | "split_object"
    | "history_lost",
    number
  >;
}

export function newStatus(): KafkaStatus {
  return {
    state: "connecting",
    lag: {},
    records: { read: 0, bad: 0, tombstone: 0 },
    incidents: {
      offset_out_of_range: 0,
      topic_recreated: 0,
      shared_group: 0,
      dead_letter_lost: 0,
      events_lost: 0,
      reconnect: 0,
      split_object: 0,
      history_lost: 0,
    },
  };
}
