import { fileURLToPath } from 'node:url';
import { setUp } from './setup/index.mjs';
import { redisCli, redisServer } from './setup/tools.mjs';

setUp([redisServer, redisCli]);

// keyferry runs in this process, so that signals need no forwarding and a Ctrl-C does not arrive twice.
const main = new URL('../dist/cli/main.js', import.meta.url);
process.argv.splice(1, 1, fileURLToPath(main), 'dev');
await import(main.href);
