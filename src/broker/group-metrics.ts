import type { GroupCoordinator } from "../groups/coordinator.js";
import type { Lag } from "../groups/lag.js";
import type { LiveGroup } from "../groups/live-group.js";
import type { ClusterImage } from "../metadata/image.js";
import type { MetricsCollector } from "../replication/metrics-collector.js";

// Read from the coordinator's memory at each scrape, so that a group's series go when it does.

type GroupRow = readonly [name: string, help: string, read: (live: LiveGroup) => number];
type OffsetRow = readonly [
  name: string,
  help: string,
  read: (offset: number, lag: Lag | undefined) => number | undefined,
];

/** Offsets beyond this many have no series, so that a scrape stays small enough to answer. */
export const maxExportedOffsets = 20_000;

const groupRows: readonly GroupRow[] = [
  ["members", "The group's members.", ({ group }) => group.roster.size],
  ["rebalances_total", "Rebalances begun under this coordinator.", ({ rebalances }) => rebalances],
];

const offsetRows: readonly OffsetRow[] = [
  ["committed_offset", "The next offset that the group will read.", (offset) => (offset < 0 ? undefined : offset)],
  ["lag_records", "Offsets between the committed one and the high-water mark.", (_, lag) => lag?.records],
  [
    "lag_seconds",
    "The age of the oldest unread record, by its timestamp; 0 if there is none.",
    (_, lag) => (lag?.ageMs === undefined ? undefined : lag.ageMs / 1000),
  ],
];

/** Prometheus's format escapes no control character but the newline, and people print a scrape to their terminal. */
function labelOf(groupId: string): string {
  return groupId.replace(
    /(?!\n)\p{Cc}/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function observeGroups(metrics: MetricsCollector, coordinator: GroupCoordinator, image: ClusterImage): void {
  const { lag } = coordinator;
  const groups = (): Iterable<LiveGroup> => coordinator.groups();
  for (const [name, help, read] of groupRows) {
    metrics.observe({ name: `group_${name}`, help, labels: ["group"] }, (emit) => {
      for (const live of groups()) emit({ group: labelOf(live.groupId) }, read(live));
    });
  }
  metrics.observe(
    { name: "group_state", help: "1, with the group's state as a label.", labels: ["group", "state"] },
    (emit) => {
      for (const { groupId, group } of groups()) emit({ group: labelOf(groupId), state: group.state }, 1);
    },
  );
  for (const [name, help, read] of offsetRows) {
    metrics.observe({ name: `group_${name}`, help, labels: ["group", "topic", "partition"] }, (emit) => {
      let left = maxExportedOffsets;
      for (const live of groups()) {
        for (const entry of live.offsets.all) {
          if (left-- === 0) return;
          const topic = image.topicById(entry.topicId)?.name;
          if (topic === undefined) continue;
          emit(
            { group: labelOf(live.groupId), topic, partition: entry.partition },
            read(entry.value.offset, lag.lagOf(live, entry)),
          );
        }
      }
    });
  }
  metrics.observe(
    { name: "group_unexported_offsets", help: `Committed offsets left out beyond the first ${maxExportedOffsets}.` },
    (emit) => {
      const count = [...groups()].reduce((sum, { offsets }) => sum + offsets.all.length, 0);
      emit({}, Math.max(0, count - maxExportedOffsets));
    },
  );
}
