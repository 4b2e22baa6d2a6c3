import '../integration/rights/no-acl.test.js';
