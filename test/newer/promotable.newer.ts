import { describePromotable } from '../replication/promotable-cases.js';

describePromotable();
