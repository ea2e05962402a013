import type { Archiver, ArchiveStatus } from "../../engine/copies/archiver.js";
import type { Engine } from "../../engine/engine.js";
import type { Replication, ReplicationStatus } from "../../replication/replication.js";
import type { Series } from "./series.js";

export function sampleReplication(series: Series, replication: Replication, { settings }: Engine): void {
  const sample = (name: string, help: string, read: (status: ReplicationStatus) => number | undefined): void =>
    series.sampled(name, help, () => (replication.status && read(replication.status)) ?? []);
  const following = ({ replicas }: ReplicationStatus) => replicas.filter(({ state }) => state === "following");
  sample("replication_primary", "1 on a primary, and 0 on a replica.", ({ role }) => Number(role === "primary"));
  sample("replication_term", "The term, which each promotion raises.", ({ term }) => term);
  sample("replicas", "Replicas that follow this server.", (status) => following(status).length);
  sample("replicas_missing", "How many more --sync-replicas needs.", (status) =>
    status.role === "primary"
      ? Math.max(0, settings.syncReplicas - following(status).filter(({ durable }) => durable).length)
      : 0,
  );
  sample("replica_lag_records", "On a replica that follows: records yet to be applied.", (status) => status.lagRecords);
  sample("replica_lag_seconds", "On a replica: how long ago it was last up to date.", (status) => status.lagSeconds);
}

export function sampleArchive(series: Series, archiver: Archiver, { role }: Engine): void {
  const sample = (name: string, help: string, read: (status: ArchiveStatus) => number): void =>
    series.sampled(name, help, () => (role.isReplica ? [] : read(archiver.status)));
  sample("archive_failing", "1 while the archive cannot be written.", ({ problem }) => Number(problem !== undefined));
  sample("archive_age_seconds", "The archive has all fixes that came longer ago.", (status) => status.ageSeconds);
  sample("archive_pending_erasures", "Erasures that have yet to reach it.", (status) => status.pendingErasures);
  sample("archive_fixes_total", "Fixes written to it.", (status) => status.fixesWritten);
}
