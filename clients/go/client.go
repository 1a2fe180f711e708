package sublet

import (
	"sublet.example/sublet/internal/wire"
	"sublet.example/sublet/subletv1"
)

// A Client publishes, and has the generated clients for the whole API. Share one between goroutines.
// The errors of calls are, or wrap, a *connect.Error.
type Client struct {
	// Admin and Dispatch have no deadline but that of each call's context.
	Admin    subletv1.AdminServiceClient
	Dispatch subletv1.DispatchServiceClient

	endpoint *wire.Endpoint
}

// Connect checks its options, and gives a client that connects at its first call. Like a worker,
// it replaces a connection that has died. Close it when it is no longer needed.
func Connect(connection Connection) (*Client, error) {
	config, err := connection.resolve()
	if err != nil {
		return nil, err
	}
	endpoint := wire.NewEndpoint(config)
	return &Client{Admin: endpoint.Admin, Dispatch: endpoint.Dispatch, endpoint: endpoint}, nil
}

// Close cuts the connection. Calls under way fail, and so do later ones. It always returns nil.
func (c *Client) Close() error {
	c.endpoint.Close()
	return nil
}
