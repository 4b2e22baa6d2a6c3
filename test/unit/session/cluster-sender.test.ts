import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Call, SEVERAL_KEYS } from '../../../src/backend/call.js';
import { ClusterSender } from '../../../src/session/senders/cluster-sender.js';
import { range } from '../../support/commands.js';

const KEYS = ['a', 'b', 'c'];

/** Two nodes and one slot that moves from the first to the second, in steps that the test interleaves. */
class Model {
  readonly nodes = range(2).map((port) => ({ port, unwritten: [], written: [], answered: [] }));
  readonly home = { hashSlot: 7, name: 'slot 7', bucket: this.nodes[0] };
  readonly timeoutMs = 30_000;
  version = 0;
  /** The commands that have run, in order. */
  readonly ran = [];
  readonly keysOf = new Map();
  private phase = 'stable';
  private readonly migrated = new Set();

  sendTo(node, call) {
    node.unwritten.push(call);
  }

  async follow(home, { kind, port }) {
    if (kind === 'MOVED') this.refresh();
    return { bucket: kind === 'TRYAGAIN' ? home.bucket : this.nodes[port], asking: kind === 'ASK' };
  }

  refresh() {
    if (this.phase !== 'moved' || this.home.bucket === this.nodes[1]) return;
    this.home.bucket = this.nodes[1];
    this.version++;
  }

  advance() {
    const key = KEYS.find((it) => !this.migrated.has(it));
    if (this.phase === 'stable') this.phase = 'moving';
    else if (key !== undefined) this.migrated.add(key);
    else this.phase = 'moved';
  }

  write(node) {
    for (const call of node.unwritten.splice(0)) {
      if (call.interceptor?.withdraws(call)) continue;
      const sent = { call, asking: false };
      call.beforeWrite?.({ addPrelude: () => Object.assign(sent, { asking: true }) });
      node.written.push(sent);
    }
  }

  run(node) {
    const sent = node.written.shift();
    if (sent === undefined) return;
    const refusal = this.refusalAt(node.port, this.keysOf.get(sent.call), sent.asking);
    if (refusal === undefined) this.ran.push(sent.call);
    node.answered.push(() => sent.call.answer(Buffer.from(refusal ? `-${refusal}\r\n` : '+OK\r\n')));
  }

  reply(node) {
    node.answered.shift()?.();
  }

  private refusalAt(port, keys, asking) {
    if (this.phase === 'moved') return port === 1 ? undefined : 'MOVED 7 :1';
    if (port === 1) return asking ? undefined : 'MOVED 7 :0';
    const gone = keys.filter((key) => this.migrated.has(key)).length;
    if (gone === 0) return undefined;
    return gone === keys.length ? 'ASK 7 :1' : 'TRYAGAIN Multiple keys request during rehashing of slot';
  }
}

const event = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.tuple(
      fc.constant('send'),
      fc.constantFrom(['a'], ['a'], ['b'], ['c'], ['a', 'b'], ['a', 'c']),
    ),
  },
  { weight: 8, arbitrary: fc.tuple(fc.constantFrom('write', 'run', 'reply'), fc.nat(1)) },
  { weight: 3, arbitrary: fc.tuple(fc.constantFrom('advance', 'advance', 'refresh')) },
);

test('however a slot moves under a pipeline, each command runs once and in order on its keys', async () => {
  const property = fc.asyncProperty(fc.array(event, { minLength: 40, maxLength: 120 }), async (events) => {
    const model = new Model();
    const sender = new ClusterSender(model, model);
    const calls = [];
    for (const [kind, argument] of events) {
      if (kind === 'send') {
        const call = Call.of(
          [Buffer.from(`${calls.length}`)],
          argument.length > 1 ? SEVERAL_KEYS : 0,
          () => {},
        );
        calls.push(call);
        model.keysOf.set(call, argument);
        sender.send(model.home, call);
      } else {
        model[kind](model.nodes[argument]);
      }
      await nextTurn();
    }
    for (
      const deadline = Date.now() + 10_000;
      !calls.every(({ done }) => done) && Date.now() < deadline;
      await nextTurn()
    ) {
      model.advance();
      for (const node of model.nodes) for (const step of ['write', 'run', 'reply']) model[step](node);
    }

    expect(calls.map((call) => call.replyBytes().toString())).toEqual(calls.map(() => '+OK\r\n'));
    for (const key of KEYS) {
      const onKey = (list) =>
        list.filter((call) => model.keysOf.get(call).includes(key)).map(({ request }) => `${request}`);
      expect(onKey(model.ran)).toEqual(onKey(calls));
    }
  });
  await fc.assert(property, {
    seed: Number(process.env.KEYFERRY_TEST_SEED ?? 1),
    numRuns: 400,
    endOnFailure: true,
  });
});
