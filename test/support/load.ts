import { setTimeout as sleep } from 'node:timers/promises';
import { until } from './poll.js';
import { RespError } from './resp.js';

const PIPELINE = 8;

let nextKey = 0;

/** Clients that each increment a counter of their own, so that every reply shows a lost or doubled write. */
export class Counters {
  acknowledged = 0;
  lost = 0;
  doubled = 0;
  longestPauseMs = 0;
  readonly errors = [];
  private running = true;
  private readonly workers;

  private constructor(clients) {
    this.workers = clients.map((client) => {
      const worker = { rounds: 0 };
      const done = this.work(client, worker).catch((error) => this.errors.push(error.message));
      return Object.assign(worker, { done });
    });
  }

  static async start(proxies, clientsEach = 2) {
    const clients = proxies.flatMap((proxy) => Array.from({ length: clientsEach }, () => proxy.connect()));
    const counters = new Counters(await Promise.all(clients));
    await counters.progress();
    return counters;
  }

  /** Resolves when every client has been answered a few more times. */
  async progress() {
    const goals = this.workers.map(({ rounds }) => rounds + 5);
    await until(() => this.workers.every(({ rounds }, i) => rounds >= goals[i]), {
      timeout: 45_000,
      what: 'every counter to advance',
    });
  }

  async stop() {
    await this.progress().finally(() => {
      this.running = false;
    });
    await Promise.all(this.workers.map(({ done }) => done));
    return { lost: this.lost, doubled: this.doubled, errors: this.errors };
  }

  private async work(client, worker) {
    const commands = Array(PIPELINE).fill(['INCR', `counter:${nextKey++}`]);
    let last = 0;
    /** Increments since the last reply that may or may not have run. */
    let uncertain = 0;
    for (; this.running; worker.rounds++) {
      const sentAt = performance.now();
      for (const reply of await client.pipeline(commands)) {
        if (reply instanceof RespError) {
          this.errors.push(reply.message);
          if (reply.message.includes('outcome of the command is unknown')) uncertain++;
          continue;
        }
        this.acknowledged++;
        this.lost += Math.max(last + 1 - reply, 0);
        this.doubled += Math.max(reply - (last + 1 + uncertain), 0);
        [last, uncertain] = [reply, 0];
      }
      this.longestPauseMs = Math.max(this.longestPauseMs, performance.now() - sentAt);
      await sleep(2);
    }
  }
}
