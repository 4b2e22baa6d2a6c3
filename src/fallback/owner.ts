import { OperatorError } from '../common/errors.js';
import type { ProxyOptions } from '../common/options.js';
import { FACTS_KEY } from './acl-snapshot.js';
import type { Store } from './store.js';

const OWNER_KEY = 'owner';

/** Identifies a keyspace by the flags that select it. Addresses are left out, because they change. */
function ownerOf(sharding: ProxyOptions['sharding']): string {
  if (sharding.mode === 'single') return `--single-bucket ${sharding.bucket}`;
  if (sharding.mode === 'cluster') return '--mode cluster';
  return `--mode multi --locator-master-name ${sharding.locatorName} --locator-prefix ${sharding.prefix}`;
}

/** Ties the store to one deployment, so that another deployment never gets its backlog or its stored users. */
export async function claimStore(
  store: Store,
  folder: string,
  sharding: ProxyOptions['sharding'],
): Promise<void> {
  const owner = ownerOf(sharding);
  const former = store.getMetadata<string>(OWNER_KEY);
  if (former === owner) return;
  if (former !== undefined && !store.isEmpty) {
    throw new OperatorError(
      `the fallback-dir ${folder} has writes that wait for another Redis; replay them with ${former}, or use another folder`,
    );
  }
  await store.run([], () => {
    // Another worker may have claimed the store first, and stored the right ACL snapshot since.
    if (store.getMetadata(OWNER_KEY) === owner) return;
    store.setMetadata(FACTS_KEY, undefined);
    store.setMetadata(OWNER_KEY, owner);
  });
}
