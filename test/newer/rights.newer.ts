import '../rights/no-acl.test.js';
