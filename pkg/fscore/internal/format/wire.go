package format

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"time"
)

var le = binary.LittleEndian

// wire walks the fields of a packed structure, either reading or appending
// them, so that each layout is spelt out once.
type wire struct {
	buf     []byte
	writing bool
	short   bool // a read ran past the end
}

func reader(buf []byte) wire { return wire{buf: buf} }
func writer(size int) wire   { return wire{buf: make([]byte, 0, size), writing: true} }

// take returns the next n bytes of input, or nil past the end.
func (w *wire) take(n int) []byte {
	if n > len(w.buf) {
		w.buf, w.short = nil, true
		return nil
	}
	field := w.buf[:n:n]
	w.buf = w.buf[n:]
	return field
}

func (w *wire) u64(v *uint64) {
	if w.writing {
		w.buf = le.AppendUint64(w.buf, *v)
	} else if b := w.take(8); b != nil {
		*v = le.Uint64(b)
	}
}

func (w *wire) u32(v *uint32) {
	if w.writing {
		w.buf = le.AppendUint32(w.buf, *v)
	} else if b := w.take(4); b != nil {
		*v = le.Uint32(b)
	}
}

func (w *wire) u16(v *uint16) {
	if w.writing {
		w.buf = le.AppendUint16(w.buf, *v)
	} else if b := w.take(2); b != nil {
		*v = le.Uint16(b)
	}
}

func (w *wire) u8(v *uint8) {
	if w.writing {
		w.buf = append(w.buf, *v)
	} else if b := w.take(1); b != nil {
		*v = b[0]
	}
}

func (w *wire) array(v []byte) {
	if w.writing {
		w.buf = append(w.buf, v...)
	} else {
		copy(v, w.take(len(v)))
	}
}

func (w *wire) key(k *Key) {
	w.u64(&k.ID)
	w.u8((*uint8)(&k.Type))
	w.u64(&k.Offset)
}

func (w *wire) time(t *Time) {
	w.u64(&t.Sec)
	w.u32(&t.Nsec)
}

// Time is a timestamp as stored. Sec is signed.
type Time struct {
	Sec  uint64
	Nsec uint32
}

// TimeOf converts t for storing.
func TimeOf(t time.Time) Time { return Time{uint64(t.Unix()), uint32(t.Nanosecond())} }

// Go converts a stored time back.
func (t Time) Go() time.Time { return time.Unix(int64(t.Sec), int64(t.Nsec)) }

// UUID names a pool, a device or a subvolume.
type UUID [16]byte

// NewUUID returns a random (version 4) UUID.
func NewUUID() UUID {
	var u UUID
	_, _ = rand.Read(u[:]) // documented never to fail
	u[6] = u[6]&0x0f | 0x40
	u[8] = u[8]&0x3f | 0x80
	return u
}

func (u UUID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

// Key returns the key under which the UUID tree lists u.
func (u UUID) Key(kind ItemType) Key {
	return Key{ID: le.Uint64(u[:8]), Type: kind, Offset: le.Uint64(u[8:])}
}
