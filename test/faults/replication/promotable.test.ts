import { describePromotable } from './promotable-cases.js';

describePromotable();
