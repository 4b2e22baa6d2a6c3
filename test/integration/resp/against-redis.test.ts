import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CommandTable } from '../../../src/commands/table.js';
import { RequestFrame } from '../../../src/resp/request-frame.js';
import { commands, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { RespError } from '../../support/resp.js';

const deployment = sharedDeployment('single', { proxyPerTest: true });
const { connectPlain } = compareWithRedis(deployment);

/** Every reply to the input, up to the close. */
async function repliesTo(client, input) {
  client.socket.end(Buffer.from(input, 'latin1'));
  await client.closed;
  const replies = [];
  while (client.unread > 0) replies.push((await client.frame()).raw.toString('latin1'));
  return replies;
}

const fromBoth = async (input) => [
  await repliesTo(await deployment.newClient(), input),
  await repliesTo(await connectPlain(), input),
];

test('inline commands are split into the arguments that Redis finds', async () => {
  const unit = fc.constantFrom(...'ab4 \t\v\f\r"\'\\nx\xff', '\\x41', '"a b"', "'a b'", ' "', '" ');
  const property = fc.asyncProperty(fc.string({ unit, maxLength: 8 }), async (text) => {
    const [ours, theirs] = await fromBoth(`DEL l\r\n\r\n \nRPUSH l first ${text}\r\nLRANGE l 0 -1\n`);
    expect(ours).toEqual(theirs);
  });
  await fc.assert(property, { seed: 5, numRuns: 300 });
});

test.each([
  '*0\r\n',
  '*-10\r\n',
  '*x\r\n',
  '*\r\n',
  '*01\r\n',
  '*+1\r\n',
  '*3000000000\r\n',
  '*1\r\nPING\r\n',
  '*1\r\n:1\r\n',
  '*1\r\n$-1\r\n',
  '*1\r\n$\r\n',
  '*1\r\n$04\r\nPING\r\n',
  '*1\r\n$4 \r\nPING\r\n',
  '*1\r\n$99999999999999999999\r\n',
  '*1\r\n$0\r\n\r\n',
  '$4\r\n',
  'ECHO "a\r\n',
  'ECHO "a"b\r\n',
])("the input %j gets Redis's replies", async (input) => {
  const [ours, theirs] = await fromBoth(`PING\r\n${input}PING\r\n`);
  expect(ours).toEqual(theirs);
});

test.each(['', '*', '*1\r\n$'])(
  "a line that starts with %j and never ends gets Redis's error",
  async (start) => {
    const [ours, theirs] = await fromBoth(start + '1'.repeat(65_540));
    expect(ours).toEqual(theirs);
    expect(ours[0]).toContain('too big');
  },
);

test('an argument with no CRLF after it is refused, and not passed on', async () => {
  expect(await repliesTo(await deployment.newClient(), '*1\r\n$4\r\nPINGxxPING\r\n')).toEqual([
    '-ERR Protocol error: expected CRLF after an argument\r\n',
  ]);
});

async function keyFinders() {
  const redis = await connectPlain();
  const table = new CommandTable(await redis.call('COMMAND'));
  const ours = (args) => {
    const frame = RequestFrame.of(args);
    return table
      .find(frame)
      .keys(frame)
      .map((index) => args[index]);
  };
  const theirs = async (args) => (await redis.pipeline([['COMMAND', 'GETKEYS', ...args]]))[0];
  return { table, ours, theirs };
}

test("every command's keys are those of COMMAND GETKEYS", async () => {
  const { table, ours, theirs } = await keyFinders();
  let compared = 0;
  for (const spec of table.commands.flatMap((spec) => [...(spec.subcommands?.values() ?? [spec])])) {
    const name = spec.name.split('|');
    for (const extra of spec.arity > 0 ? [0] : [0, 2, 4]) {
      // Numbers, so that an argument which counts keys is valid.
      const args = [...name, ...range(Math.abs(spec.arity) - name.length + extra).map((i) => `${i + 1}`)];
      const expected = await theirs(args);
      if (expected instanceof RespError) continue;
      expect(ours(args).sort(), args.join(' ')).toEqual(expected.sort());
      compared++;
    }
  }
  expect(compared).toBeGreaterThan(300);
});

test('keys that depend on options are those of COMMAND GETKEYS', async () => {
  const { ours, theirs } = await keyFinders();
  const cases = commands(`
    EVAL s 2 a b c; EVALSHA s 1 a b; FCALL f 2 a b c; ZUNIONSTORE d 2 a b WEIGHTS 1 2; ZINTERCARD 2 a b LIMIT 1
    XREAD COUNT 1 BLOCK 0 STREAMS a b 0 0; XREADGROUP GROUP g c NOACK STREAMS a b > >; XREAD STREAMS streams 0
    SORT a LIMIT 0 1 STORE d; SORT a STORE d STORE e; SORT a GET store ALPHA; LMPOP 2 a b LEFT; BZMPOP 0 2 a b MIN
    GEORADIUS a 0 0 1 km COUNT 1 STORE d; GEORADIUSBYMEMBER a store 1 km STOREDIST d; BITOP AND d a b
    MIGRATE h 1 a 0 1; OBJECT ENCODING a; XINFO STREAM a; MEMORY USAGE a SAMPLES 0; MSET a 1 b 2`);
  for (const args of [...cases, ['MIGRATE', 'h', '1', '', '0', '1', 'AUTH', 'pw', 'KEYS', 'a', 'b']]) {
    expect(ours(args).sort(), args.join(' ')).toEqual((await theirs(args)).sort());
  }
});

test('the keys are those that the command uses, where COMMAND GETKEYS is misled', async () => {
  const { ours } = await keyFinders();
  const cases = commands('XREADGROUP GROUP g streams STREAMS a >; GEORADIUS a 0 0 1 km STORE d STORE e');
  expect(cases.map(ours)).toEqual([['a'], ['a', 'e']]);
});
