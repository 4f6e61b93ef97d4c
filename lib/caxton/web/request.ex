defmodule Caxton.Web.Request do
  @moduledoc false
  # An HTTP request, whichever server took it.

  defstruct [
    :method,
    :peer,
    :certificate,
    :conn,
    path: [],
    query: %{},
    headers: %{},
    body: {:read, ""}
  ]

  @typedoc """
  `path` has the decoded segments, and header names are in lower case. `certificate` is the
  client's certificate in DER, if TLS has verified one. `conn` is the `Plug.Conn`, if the request
  came through `Caxton.Plug`. An unread body has a function that reads up to a number of bytes.
  """
  @type t :: %__MODULE__{
          method: String.t(),
          peer: :inet.ip_address() | nil,
          certificate: binary() | nil,
          conn: map() | nil,
          path: [String.t()],
          query: %{optional(String.t()) => String.t()},
          headers: %{optional(String.t()) => String.t()},
          body: {:read, binary()} | {:unread, (pos_integer() -> body_result())}
        }

  @typedoc "`:parsed` has the data of a body that the app has read and parsed already."
  @type body_result :: {:ok, binary()} | {:parsed, map()} | {:error, :too_large | :unreadable}

  @type handler :: (t() -> Caxton.Web.Response.t())

  @spec read_body(t(), pos_integer()) :: body_result()
  def read_body(request, limit) do
    case request.body do
      {:read, bytes} when byte_size(bytes) > limit -> {:error, :too_large}
      {:read, bytes} -> {:ok, bytes}
      {:unread, read} -> read.(limit)
    end
  end
end
