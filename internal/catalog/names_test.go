package catalog

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// These are stored on pools, so none of them may ever change.
func TestFileNamesAreFixed(t *testing.T) {
	for name, want := range map[string]string{
		"pvc-0a1B.c_d":           "pvc-0a1B.c_d",
		".":                      "%2E",
		"..":                     "%2E.",
		"../x":                   "%2E.%2Fx",
		"-rf":                    "%2Drf",
		"a b\x00\n":              "a%20b%00%0A",
		"%2F":                    "%252F",
		"+QQ":                    "%2BQQ",
		"é\xff":                  "%C3%A9%FF",
		strings.Repeat("/", 85):  strings.Repeat("%2F", 85),
		strings.Repeat("/", 87):  "+" + strings.Repeat("Ly8v", 29),
		strings.Repeat("a", 128): strings.Repeat("a", 128),
	} {
		if got := fileName(name); got != want {
			t.Errorf("fileName(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestEveryNameHasItsOwnSafeFileName(t *testing.T) {
	rng := rand.New(rand.NewPCG(pooltest.Seed(t), 0))
	const awkward = "aA0._-/%+ \x00\xff"
	for range 20000 {
		name := make([]byte, 1+rng.IntN(MaxNameLen))
		anyByte := rng.IntN(2) == 0
		for i := range name {
			if name[i] = awkward[rng.IntN(len(awkward))]; anyByte {
				name[i] = byte(rng.Uint32())
			}
		}
		file := fileName(string(name))
		if len(file) > fscore.MaxNameLen || strings.ContainsAny(file, "/\x00") || file[0] == '.' {
			t.Fatalf("%q is stored as %q", name, file)
		}
		if back, ok := nameOf(file); !ok || back != string(name) {
			t.Fatalf("%q is stored as %q, which reads as %q, %v", name, file, back, ok)
		}
	}
}

func TestOtherSpellingsAreNoNames(t *testing.T) {
	for _, file := range []string{"%61", "%2f", "%2", "+YQ", "+!", "a b", ".swp", "pvc~", strings.Repeat("a", 129)} {
		if name, ok := nameOf(file); ok {
			t.Errorf("%q reads as the name %q", file, name)
		}
	}
}

func TestIDHasOneSpelling(t *testing.T) {
	const text = "v1-000102030405060708090a0b0c0d0e0f-ca978112ca1bbdcafac231b39a23dc4d-0123456789abcdef"
	want := ID{
		pool:  fscore.UUID{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
		key:   keyOf(Volume, "a"),
		token: token{0x01, 0x23, 0x45, 0x67, 0x89, 0xab, 0xcd, 0xef},
	}
	if got, ok := ParseID(text); !ok || got != want || want.String() != text {
		t.Errorf("ParseID = %s, %v; want %s and %s", got, ok, want, text)
	}
	if got, ok := ParseID("s" + text[1:]); !ok || got.Kind() != Snapshot {
		t.Errorf("a snapshot's id parses as %q, %v", got.Kind(), ok)
	}
	for _, bad := range []string{
		"", "v1---", text[:len(text)-1], text + "0", text + "-", " " + text, "v2" + text[2:],
		"v1" + strings.ToUpper(text[2:]), strings.Replace(text, "f", "g", 1),
	} {
		if id, ok := ParseID(bad); ok || !id.IsZero() {
			t.Errorf("ParseID(%q) = %s, %v", bad, id, ok)
		}
	}
}
