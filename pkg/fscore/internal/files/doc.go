// Package files keeps inodes, directories, file contents and xattrs in a
// subvolume's tree.
//
// Every change is one value, an Op, and Volume.apply is the one place that
// applies it: it reserves the worst case, edits the tree, checks the claim, and
// puts the tree back if anything fails. Memory outside the tree changes only
// after that.
//
// Invariants:
//   - Written data waits in pages of the pool's Buffer. A buffered page is a hole
//     in the tree, counts in its inode's bytes, and has its space reserved.
//   - A file with an inline extent has no other extent and no buffered page.
//   - The bytes of a file's last block that lie past its end are zero.
//   - The usage is the sum of the charges of the tree's items, and is derived
//     from the items as they come and go.
//   - An inode with no name has an orphan item until it is evicted.
//
// Locking: the Root's lock guards a Volume. Pages are taken from the Buffer,
// which may wait, before that lock. Reads of file data happen after it is
// released, under a txn.Reader. Only the read of a partly overwritten block, and
// of tree blocks that are not cached, happen under it.
package files
