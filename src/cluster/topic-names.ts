/** The topics that a cluster makes for itself. */
export interface OwnTopics {
  /** The fixes of fleets that have no topic of their own. */
  fixes: string;
  catalog: string;
  events: string;
  checkpoints: string;
}

export function ownTopics(group: string): OwnTopics {
  return {
    fixes: `${group}.cluster.fixes`,
    catalog: `${group}.cluster.catalog`,
    events: `${group}.cluster.events`,
    // Stored topics keep their names.
    checkpoints: `${group}.cluster.ledgers`,
  };
}
