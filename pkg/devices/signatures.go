package devices

// A signature only puts a name to data. Whether a device is blank never depends on one.
type signature struct {
	offset int64
	magic  string
	name   string
	// confirm, if set, must agree with a magic that is too short to trust.
	confirm func(ends) bool
}

const (
	raidMagic = "\xfc\x4e\x2b\xa9"
	raidName  = "a member of a Linux md RAID array"
	gptMagic  = "EFI PART"
	gptName   = "a GPT partition table"
	swapName  = "Linux swap"
	fatName   = "a FAT (vfat) filesystem"
	zfsName   = "a member of a ZFS pool"
	lvmName   = "an LVM physical volume"
)

// leadingSignatures lie before the first btrfs superblock. The more specific come first.
var leadingSignatures = []signature{
	{offset: 0, magic: raidMagic, name: raidName},
	{offset: 4096, magic: raidMagic, name: raidName},
	{offset: 0, magic: "LUKS\xba\xbe", name: "a LUKS encrypted volume"},
	{offset: 0, magic: "LABELONE", name: lvmName},
	{offset: 512, magic: "LABELONE", name: lvmName},
	{offset: 1024, magic: "LABELONE", name: lvmName},
	{offset: 1536, magic: "LABELONE", name: lvmName},
	{offset: 0, magic: "XFSB", name: "an XFS filesystem"},
	{offset: 0, magic: "bluestore block device", name: "a Ceph BlueStore volume"},
	{offset: 0, magic: "hsqs", name: "a SquashFS filesystem"},
	{offset: 0, magic: "QFI\xfb", name: "a QEMU qcow image"},
	{offset: 3, magic: "NTFS    ", name: "an NTFS filesystem"},
	{offset: 3, magic: "EXFAT   ", name: "an exFAT filesystem"},
	{offset: 3, magic: "-FVE-FS-", name: "a BitLocker encrypted volume"},
	{offset: 54, magic: "FAT12   ", name: fatName},
	{offset: 54, magic: "FAT16   ", name: fatName},
	{offset: 82, magic: "FAT32   ", name: fatName},
	{offset: 1024, magic: "\x10\x20\xf5\xf2", name: "an F2FS filesystem"},
	{offset: 1024, magic: "\xe2\xe1\xf5\xe0", name: "an EROFS filesystem"},
	{offset: 4<<10 - 10, magic: "SWAPSPACE2", name: swapName}, // at the end of the first page
	{offset: 16<<10 - 10, magic: "SWAPSPACE2", name: swapName},
	{offset: 64<<10 - 10, magic: "SWAPSPACE2", name: swapName},
	{offset: 32<<10 + 1, magic: "CD001", name: "an ISO 9660 filesystem"},
	{offset: 32<<10 + 1, magic: "BEA01", name: "a UDF filesystem"},
	{offset: 512, magic: gptMagic, name: gptName}, // in the second sector
	{offset: 4096, magic: gptMagic, name: gptName},
	{offset: 1080, magic: "\x53\xef", name: "an ext2, ext3 or ext4 filesystem"},
	{offset: 510, magic: "\x55\xaa", name: "an MBR partition table", confirm: ends.hasMBRPartition},
}

// hasMBRPartition tells a partition table from a bare boot sector, which btrfs leaves room for.
func (e ends) hasMBRPartition() bool {
	const firstEntry, entrySize, typeField = 446, 16, 4
	for i := range 4 {
		if e.front[firstEntry+i*entrySize+typeField] != 0 {
			return true
		}
	}
	return false
}

// raidTrailers are the md superblocks that follow the array's data: versions 0.90 and 1.0.
func (e ends) raidTrailers() []signature {
	return []signature{
		{offset: e.length&^(64<<10-1) - 64<<10, magic: raidMagic, name: raidName},
		{offset: (e.length - 8<<10) &^ (4<<10 - 1), magic: raidMagic, name: raidName},
	}
}

func (e ends) otherSignatures() []signature {
	const backupName = "the backup header of " + gptName
	signatures := []signature{
		{offset: e.length - 512, magic: gptMagic, name: backupName}, // in the last sector
		{offset: e.length - 4096, magic: gptMagic, name: backupName},
	}
	// ZFS has two labels at each end. The second half of each is a ring of uberblocks, not all in use.
	const labelSize, uberblockMagic = 256 << 10, "\x0c\xb1\xba\x00\x00\x00\x00\x00"
	end := e.length &^ (labelSize - 1)
	for _, label := range []int64{0, labelSize, end - 2*labelSize, end - labelSize} {
		for slot := int64(labelSize / 2); slot < labelSize; slot += 1024 {
			signatures = append(signatures, signature{offset: label + slot, magic: uberblockMagic, name: zfsName})
		}
	}
	return signatures
}

// match returns the name of the first signature that is present, or "".
func (e ends) match(signatures []signature) string {
	for _, s := range signatures {
		if e.has(s.offset, s.magic) && (s.confirm == nil || s.confirm(e)) {
			return s.name
		}
	}
	return ""
}
