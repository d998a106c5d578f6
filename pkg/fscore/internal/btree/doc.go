// Package btree is the copy-on-write B-tree behind every tree of a pool, and
// the cache of its blocks.
//
// A block is in one of three states. A clean block is on disk, perhaps in the
// cache, and never changes. A dirty block is in memory only, belongs to one
// Tree and is changed in place. Freeze turns all dirty blocks into frozen ones,
// which never change again: a commit writes them while the Tree moves on,
// copying whichever it needs. Blocks get their addresses only when a commit
// assigns them, so changing a tree needs no allocator. The tree merely lists
// the blocks that it replaced, parents before children; reference counts are
// the caller's job.
//
// Invariants: a parent's key equals its child's first key; only a root may be
// empty; every ancestor of a dirty block is dirty; a failed change leaves the
// items as they were.
//
// Locking: a Tree has no lock. Its owner lets in either one writer or any
// number of readers. The View from Freeze, and one of a clean root, need no
// lock. A Store is safe for concurrent use and holds no lock across I/O.
package btree
