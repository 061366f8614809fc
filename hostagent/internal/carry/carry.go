// Package carry takes over TCP connections of unchanged programs, and carries them as streams.
package carry
