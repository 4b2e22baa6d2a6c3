import { expect, test } from 'vitest';
import { parseUser } from '../../../src/fallback/acl.js';

test.each(['db=0', 'db=0,1', 'resetdbs', '(~* +get)', 'until=17', '%X~*', '-get|a|b', '!abc'])(
  'a user with the rule %s has no rights',
  (rule) => {
    const { rights } = parseUser(`user u on nopass ~* +@all ${rule}`);
    expect(rights).toMatchObject({ understood: false, commandRules: [], readable: [], writable: [] });
  },
);
