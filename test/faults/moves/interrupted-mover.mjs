// Moves a key, and sends itself a signal after one step: node interrupted-mover.mjs STEP SIGNAL KEY BUCKET FLAGS...
import { pino } from 'pino';
import { withDeployment } from '../../../dist/admin/connect.js';
import { moveKey } from '../../../dist/admin/keys.js';
import { proxyOptionsFromArgs } from '../../../dist/cli/options-from-args.js';

const [step, signal, key, bucket, ...flags] = process.argv.slice(2);
const options = proxyOptionsFromArgs(flags, pino({ level: 'silent' }));
let interrupted = false;

async function afterStep(done) {
  if (done !== step || interrupted) return;
  interrupted = true;
  await new Promise((resolve) => process.stdout.write('interrupting\n', resolve));
  process.kill(process.pid, signal);
}

await withDeployment(options, options.sharding, (deployment) =>
  moveKey(deployment, Buffer.from(key), bucket, { afterStep }),
);
process.exit(0);
