import { describePromotable } from '../faults/replication/promotable-cases.js';

describePromotable();
