package devices_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
)

const raidMagic = "\xfc\x4e\x2b\xa9"

type patches map[int64]string

func patch(t *testing.T, image string, changes patches) string {
	t.Helper()
	f, err := os.OpenFile(image, os.O_WRONLY, 0)
	must(t, err)
	for offset, text := range changes {
		_, err := f.WriteAt([]byte(text), offset)
		must(t, err)
	}
	must(t, f.Close())
	return image
}

func wantContents(t *testing.T, path string, kind devices.Kind, words string) {
	t.Helper()
	f, err := devices.Open(path, devices.OpenOptions{ReadOnly: true})
	must(t, err)
	defer f.Close()
	got, err := devices.Probe(f)
	if err != nil || got.Kind != kind || !strings.Contains(got.Description, words) {
		t.Errorf("Probe = %v, %v; want %v with %q", got, err, kind, words)
	}
}

func TestProbeBlank(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		for _, size := range []int64{block, 8*mib + 512, 1 << 40} {
			image := patch(t, pooltest.Image(t, size), patches{size - block: string(make([]byte, block))})
			wantContents(t, as(image), devices.Blank, "nothing")
		}
	})
}

func TestProbeNamesWhatRealToolsMade(t *testing.T) {
	for _, c := range []struct {
		tool  string
		kind  devices.Kind
		words string
	}{
		{"mkfs.ext4", devices.Foreign, "ext4"},
		{"mkswap", devices.Foreign, "swap"},
		{"mkfs.btrfs", devices.Btrfs, "btrfs"},
	} {
		t.Run(c.tool, func(t *testing.T) {
			image := pooltest.Image(t, 128*mib)
			pooltest.Run(t, c.tool, image)
			wantContents(t, image, c.kind, c.words)
		})
	}
}

func TestProbeNamesSignatures(t *testing.T) {
	const size = 8*mib + 1024 // the last sector is outside the last whole block
	mbr := patches{450: "\x83", 510: "\x55\xaa"}
	for _, c := range []struct {
		words   string
		changes patches
	}{
		{"XFS", patches{0: "XFSB"}},
		{"LVM", patches{512: "LABELONE"}},
		{"LUKS", patches{0: "LUKS\xba\xbe"}},
		{"MBR", mbr},
		{"GPT", patches{450: "\xee", 510: "\x55\xaa", 512: "EFI PART"}},
		{"backup header of a GPT", patches{size - 512: "EFI PART"}},
		{"md RAID", patches{4096: raidMagic}},
		{"md RAID", patches{0: "XFSB", 8*mib - 8192: raidMagic}},
		{"md RAID", patches{8*mib - 65536: raidMagic}},
		{"ZFS", patches{132 << 10: "\x0c\xb1\xba"}},
		{"ZFS", patches{8*mib - 1024: "\x0c\xb1\xba"}},
		{"vfat", patches{82: "FAT32   ", 510: "\x55\xaa"}},
		{"NTFS", patches{3: "NTFS    ", 450: "x", 510: "\x55\xaa"}},
		{"ISO 9660", patches{32769: "CD001"}},
	} {
		wantContents(t, patch(t, pooltest.Image(t, size), c.changes), devices.Foreign, c.words)
	}
}

func TestProbeOfBtrfsWithOtherSignatures(t *testing.T) {
	const size = 128 * mib
	for name, c := range map[string]struct {
		changes patches
		kind    devices.Kind
		words   string
	}{
		"first superblock lost":       {patches{64 << 10: string(make([]byte, block))}, devices.Foreign, "lost its first superblock"},
		"partitioned since":           {patches{512: "EFI PART"}, devices.Foreign, "GPT"},
		"inside a RAID mirror":        {patches{size + mib - 8192: raidMagic, size + mib - 1: "\x00"}, devices.Foreign, "md RAID"},
		"with a boot loader":          {patches{0: "\xeb\x63", 510: "\x55\xaa"}, devices.Btrfs, "btrfs"},
		"files that look like others": {patches{size - 8192: raidMagic, size - 512: "EFI PART"}, devices.Btrfs, "btrfs"},
	} {
		t.Run(name, func(t *testing.T) {
			image := pooltest.Image(t, size)
			pooltest.Run(t, "mkfs.btrfs", image)
			wantContents(t, patch(t, image, c.changes), c.kind, c.words)
		})
	}
}

func TestProbeOfAnInterruptedFormat(t *testing.T) {
	image := patch(t, pooltest.Image(t, 128*mib), patches{
		devices.UnfinishedOffset: devices.UnfinishedMarker,
		2 * mib:                  "a tree block",
		64*mib + 0x40:            "_BHRfS_M",
	})
	wantContents(t, image, devices.Unfinished, "interrupted")
	// Someone has put the disk to another use since.
	wantContents(t, patch(t, image, patches{512: "LABELONE"}), devices.Foreign, "LVM")
}

func wantStrayByteFound(t *testing.T, as func(string) string, size int64, offsets ...int64) {
	t.Helper()
	for _, offset := range offsets {
		image := patch(t, pooltest.Image(t, size), patches{offset: "x"})
		wantContents(t, as(image), devices.Unknown, fmt.Sprintf("unknown data at offset %d", offset))
	}
}

func TestProbeFindsOneStrayByte(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		const small, large = 100*mib + 512, 1 << 40
		wantStrayByteFound(t, as, small, 0, 47*mib+12345, 100*mib-1, small-1)
		wantStrayByteFound(t, as, large, 31*mib, 64*mib+5, 256<<30+5, large-31*mib)
	})
	wantStrayByteFound(t, func(image string) string { return image }, 1<<40, 777<<30+12345)
}

func TestProbeSamplesTheMiddleOfALargeDisk(t *testing.T) {
	image := patch(t, pooltest.Image(t, 10<<30), patches{5003 * mib: strings.Repeat("x", 4*mib)})
	wantContents(t, pooltest.Loop(t, image), devices.Unknown, "unknown data")
}

func TestProbeNeverCallsAnUnreadableDeviceBlank(t *testing.T) {
	f := open(t, pooltest.Image(t, 65*mib))
	for failing := 1; ; failing++ {
		var faults faultdev.Injector
		reads := 0
		faults.Intercept(faultdev.Read, func(faultdev.Call) error {
			if reads++; reads == failing {
				return unix.EIO
			}
			return nil
		})
		got, err := devices.Probe(faults.Wrap(f))
		if reads < failing {
			if err != nil || got.Kind != devices.Blank || reads == 0 {
				t.Errorf("with %d good reads: %v, %v", reads, got, err)
			}
			return
		}
		if !errors.Is(err, unix.EIO) || got.Kind != devices.Unknown {
			t.Fatalf("with read %d failing: %v, %v", failing, got, err)
		}
	}
}

func TestProbeRefusesATinyFile(t *testing.T) {
	for _, text := range []string{"", "a note"} {
		_, err := devices.Probe(open(t, patch(t, pooltest.Image(t, 0), patches{0: text})))
		wantError(t, err, "smaller than one block")
	}
}
