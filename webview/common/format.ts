export * from '../../src/protocol/format';
