/** WATCH and UNWATCH. */
import { OK } from '../../resp/encode.js';
import { CommandPermit } from '../../session/rights/permit.js';
import { Watch } from '../../session/state/watch.js';
import type { Handler } from '../context.js';

export const watch: Handler = async (session, command) => {
  session.watch ??= new Watch(session, session.context.router, () => {
    session.watch = undefined;
  });
  const state = session.watch;
  try {
    return await state.add(command.frame.args(1), new CommandPermit(session, [command]));
  } finally {
    if (state.bytes === 0) state.end();
  }
};

export const unwatch: Handler = (session) => {
  session.watch?.end();
  return OK;
};
