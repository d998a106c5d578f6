package mounts

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Flags restrict a mount. Every mount is nodev as well.
type Flags uint8

// The flags.
const (
	ReadOnly Flags = 1 << iota
	NoSUID
	NoExec
)

// effect is what one mount option does.
type effect struct{ set, clear Flags }

var options = map[string]effect{
	"ro": {set: ReadOnly}, "rw": {clear: ReadOnly},
	"nosuid": {set: NoSUID}, "suid": {clear: NoSUID},
	"noexec": {set: NoExec}, "exec": {clear: NoExec},
	// These hold anyway: device nodes never work, and access times are never updated.
	"defaults": {}, "nodev": {}, "noatime": {}, "nodiratime": {}, "relatime": {},
}

// ParseFlags reads mount options as mount(8) does: each string may hold several,
// with commas between, and the last one wins. The default is nosuid.
func ParseFlags(list []string) (Flags, error) {
	flags := NoSUID
	for option := range strings.SplitSeq(strings.Join(list, ","), ",") {
		option = strings.TrimSpace(option)
		e, known := options[option]
		if !known && option != "" {
			// CSI forbids leaking a value, which may be a secret.
			name, _, _ := strings.Cut(option, "=")
			return 0, fmt.Errorf("the mount option %q is not supported; these are, without values: %s",
				name, strings.Join(slices.Sorted(maps.Keys(options)), ", "))
		}
		flags = flags&^e.clear | e.set
	}
	return flags, nil
}

// flags returns those that a mount has now.
func (mnt *mount) flags() Flags {
	var flags Flags
	for option := range strings.SplitSeq(mnt.Options, ",") {
		flags |= options[option].set
	}
	return flags
}

func (f Flags) String() string {
	text := "rw"
	if f&ReadOnly != 0 {
		text = "ro"
	}
	if f&NoSUID != 0 {
		text += ",nosuid"
	}
	if f&NoExec != 0 {
		text += ",noexec"
	}
	return text
}
