/**
 * The default keep-together rules. They are the key prefixes of libraries whose Lua scripts build undeclared
 * key names, and that use no {tag} by default. A `*` matches one segment.
 *
 * A rule puts all its keys in one bucket, so a prefix belongs here only if the library fails without it and
 * no other application is likely to use it. Bee-Queue, for example, declares every key and needs no rule.
 */
export const LIBRARY_RULES: readonly { readonly prefix: string; readonly libraries: string }[] = [
  // The scripts add a job's id to the queue's prefix. A flow reaches into other queues, so `bull:*:` is too narrow.
  { prefix: 'bull:', libraries: 'BullMQ, Bull' },
  // The scripts are given `groupmq:NAME`, which `groupmq:*:` would not match, and add to it.
  { prefix: 'groupmq:', libraries: 'GroupMQ' },
  // The scripts are given `rsmq:NAME`, and add `:Q` to it.
  { prefix: 'rsmq:', libraries: 'RSMQ' },
];
