package carrying

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// rulesPerBatch is how many rules are sent at once. The kernel's answers must fit in the socket's buffer.
const rulesPerBatch = 32

// table is an nftables table that belongs to a netlink socket. The kernel
// removes it when the socket closes, and lets nobody else change or flush it.
type table struct {
	*nftables.Table
	conn *nftables.Conn
}

func newTable(name string) (*table, error) {
	var socket *netlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		socket = c
		return nil
	}))
	if err != nil {
		return nil, err
	}
	t := &table{&nftables.Table{Name: name, Family: nftables.TableFamilyINet}, conn}
	if err := createOwned(socket, name); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

// createOwned sends the one message that package nftables cannot: a new table with the owner flag.
func createOwned(socket *netlink.Conn, name string) error {
	const owner = 2 // NFT_TABLE_F_OWNER
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, owner)},
	})
	if err != nil {
		return err
	}
	message := func(kind netlink.HeaderType, flags netlink.HeaderFlags, data []byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data}
	}
	batch := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	_, err = socket.SendMessages([]netlink.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, 0, batch),
		message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, netlink.Acknowledge|netlink.Create|netlink.Excl,
			append([]byte{unix.NFPROTO_INET, unix.NFNETLINK_V0, 0, 0}, attributes...)),
		message(unix.NFNL_MSG_BATCH_END, 0, batch),
	})
	if err == nil {
		_, err = socket.Receive()
	}
	return err
}

func (t *table) chain(name string) *nftables.Chain {
	return &nftables.Chain{Table: t.Table, Name: name}
}

// add appends rules to a chain, and sends them with whatever else is waiting.
func (t *table) add(chain string, rules ...[]expr.Any) error {
	for batch := range slices.Chunk(rules, rulesPerBatch) {
		for _, exprs := range batch {
			t.conn.AddRule(&nftables.Rule{Table: t.Table, Chain: t.chain(chain), Exprs: exprs})
		}
		if err := t.conn.Flush(); err != nil {
			return err
		}
	}
	return t.conn.Flush()
}

func (t *table) replace(chain string, rules ...[]expr.Any) error {
	t.conn.FlushChain(t.chain(chain))
	return t.add(chain, rules...)
}

func (t *table) close() { _ = t.conn.CloseLasting() }
