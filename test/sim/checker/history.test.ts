import { expect, test } from "vitest";
import { History, type Write } from "./history.js";

function story() {
  const history = new History();
  const log = "orders/0";
  let readers = 0;
  return {
    send: (value: string, how: Partial<Write> = {}) =>
      history.send({ log, value, producer: "p", acks: "all", once: true, ordered: true, ...how }),
    read: (offset: number, value: string, reader = `r${readers++}`) => history.read({ log, reader, offset, value }),
    end: (offset: number) => history.sawEndOffset({ log, observer: "o", offset }),
    verify: (values: string[], { startOffset = 0, retention = false } = {}) => {
      const records = values.map((value, index) => ({ offset: startOffset + index, value }));
      history.verify(log, { startOffset, retention, records });
    },
  };
}

test("it accepts what the promise allows", () => {
  const { send, read, end, verify } = story();
  send("expired").acknowledged(0);
  send("late").failed({ mayHaveLanded: true });
  send("kept").acknowledged(1);
  send("weak", { acks: 1 }).acknowledged(2);
  send("twice", { once: false, ordered: false }).acknowledged(3);
  send("refused").failed({ mayHaveLanded: false });
  read(1, "kept");
  end(2);
  end(2);
  expect(() => verify(["kept", "twice", "twice", "late"], { startOffset: 1, retention: true })).not.toThrow();
});

const badHistories: [string, string, (tell: ReturnType<typeof story>) => void][] = [
  [
    "lost-record",
    "an acknowledged record is gone",
    ({ send, verify }) => {
      send("a").acknowledged(0);
      verify([]);
    },
  ],
  [
    "lost-record",
    "two records are acknowledged at one offset",
    ({ send }) => {
      send("a").acknowledged(0);
      send("b").acknowledged(0);
    },
  ],
  ["lost-record", "the start moves without retention", ({ verify }) => verify([], { startOffset: 1 })],
  [
    "read-changed",
    "a record that was read is replaced",
    ({ send, read, verify }) => {
      send("a");
      send("b");
      read(0, "a");
      verify(["b"]);
    },
  ],
  [
    "end-went-back",
    "the end offset falls",
    ({ end }) => {
      end(5);
      end(4);
    },
  ],
  [
    "end-went-back",
    "the log ends below an end that was seen",
    ({ end, verify }) => {
      end(1);
      verify([]);
    },
  ],
  ["bad-read", "a record was never sent", ({ read }) => read(0, "a")],
  [
    "bad-read",
    "a consumer skips an offset",
    ({ send, read }) => {
      send("a");
      send("c");
      read(0, "a", "r");
      read(2, "c", "r");
    },
  ],
  [
    "duplicate",
    "a retry is written twice",
    ({ send, verify }) => {
      send("a").acknowledged(1);
      verify(["a", "a"]);
    },
  ],
  [
    "out-of-order",
    "a retry overtakes",
    ({ send, verify }) => {
      send("a").acknowledged(1);
      send("b").acknowledged(0);
      verify(["b", "a"]);
    },
  ],
  [
    "refused-write-appeared",
    "a refused write is read",
    ({ send, read }) => {
      send("a").failed({ mayHaveLanded: false });
      read(0, "a");
    },
  ],
  [
    "refused-write-appeared",
    "a write that was read is refused",
    ({ send, read }) => {
      const write = send("a");
      read(0, "a");
      write.failed({ mayHaveLanded: false });
    },
  ],
];

test.each(badHistories)("%s: %s", (property, _, tell) => {
  expect(() => tell(story())).toThrow(new RegExp(`^${property}:`));
});
