// Package space knows which bytes of a pool are in use, and by whom.
//
// The Allocator hands out space from memory and takes reservations. The Ledger
// owns the trees that all subvolumes share (root, extent, chunk, device,
// checksum, UUID and free space) and records in them, during a commit, what
// was allocated, referenced and freed.
//
// Invariants:
//   - Each pointer in a block, to a child or to a data extent, is backed by one
//     count. The count names the block's address if the block's extent item has
//     FULL_BACKREF, and else the block's owner.
//   - A block below a shared one counts once however many trees reach it, so
//     counts are read and changed top-down.
//   - Freed space is pinned: it is handed out again only after Unpin, once the
//     commit that freed it is durable and no reader can still be in it.
//   - The metadata that is free and not reserved suffices to copy and split all
//     the shared trees, so a commit cannot run out of space.
//
// Locking: only the committing goroutine uses the Ledger, so it has no lock.
// Allocator.mu is never held across I/O, and only the chunk map's lock is taken
// under it.
package space
