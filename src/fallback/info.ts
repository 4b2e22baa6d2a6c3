/** Builds the fallback's part of INFO. */
import type { Command } from '../commands/spec.js';
import { VERSION } from '../common/version.js';
import type { ProxySession } from '../handlers/context.js';
import type { FallbackStats } from '../handlers/fallback.js';

type Fields = Readonly<Record<string, string | number>>;

function render({ frame }: Command, sections: Readonly<Record<string, Fields>>): string {
  const asked = Array.from({ length: frame.count - 1 }, (_, i) => frame.word(i + 1));
  const wantsAll = asked.length === 0 || asked.some((word) => /^(default|all|everything)$/.test(word));
  return Object.entries(sections)
    .filter(([title]) => wantsAll || asked.includes(title.toLowerCase()))
    .map(([title, fields]) => {
      const lines = Object.entries(fields).map(([name, value]) => `${name}:${value}\r\n`);
      return `# ${title}\r\n${lines.join('')}`;
    })
    .join('\r\n');
}

/** Adds the section to the text of a reply, if the command asks for it. */
export function withFallbackSection(text: string, command: Command, stats: FallbackStats): string {
  const replaying = stats.backlogEntries > 0 ? 'replaying' : 'standby';
  const section = render(command, {
    Fallback: {
      fallback_state: stats.bucketsInFallback > 0 ? 'active' : replaying,
      fallback_buckets: stats.bucketsInFallback,
      fallback_backlog_entries: stats.backlogEntries,
      fallback_backlog_bytes: stats.backlogBytes,
      fallback_memory_bytes: stats.memoryBytes,
      fallback_served: stats.served,
      fallback_refused: stats.refused,
      fallback_replayed: stats.replayed,
    },
  });
  return [text, section].filter(Boolean).join('\r\n');
}

/** Builds INFO when no bucket can be asked. It has enough fields for client libraries to start. */
export function ownInfo(
  { context, transport }: ProxySession,
  command: Command,
  redisVersion: string,
): string {
  return render(command, {
    Server: {
      redis_version: redisVersion,
      redis_mode: 'standalone',
      tcp_port: transport.localPort,
      keyferry_version: VERSION,
      keyferry_buckets: context.router.buckets.length,
      keyferry_buckets_answering: 0,
    },
    Clients: { connected_clients: context.sessions.size, maxclients: context.limits.maxClients },
    Persistence: { loading: 0 },
    Replication: { role: 'master' },
    Cluster: { cluster_enabled: 0 },
  });
}
