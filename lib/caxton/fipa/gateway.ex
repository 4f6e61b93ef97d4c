defmodule Caxton.FIPA.Gateway do
  @moduledoc false
  # The transport's entries in the platform's registry, and how it tells entries apart.
  #
  # A gateway is an entry named `@platform`. It stands for every name that ends in that suffix.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Entry, Names}

  @max_message 8 * 1024 * 1024
  @max_queued 8 * @max_message

  @doc "Makes `agent@name` another name for each of our own agents, while the caller lives."
  @spec open_home(Config.t(), String.t()) :: :ok | {:stop, String.t()}
  def open_home(platform, name),
    do: Names.register_platform(platform, entry(name: "@" <> name, pid: self(), kind: :alias))

  @doc "Makes the caller receive the mail for a peer's agents. `directory` searches its DF."
  @spec open_peer(Config.t(), Caxton.FIPA.Link.peer(), Mailbox.t(), module()) ::
          :ok | {:stop, String.t()}
  def open_peer(platform, peer, mailbox, directory) do
    gateway =
      entry(
        name: "@" <> peer.name,
        tenant: peer.tenant,
        pid: self(),
        mailbox: mailbox,
        max_input: @max_message,
        max_bytes: @max_queued,
        kind: :gateway,
        directory: directory
      )

    Names.register_platform(platform, gateway)
  end

  @doc "Returns how many messages wait in a peer's mailbox."
  @spec waiting(Mailbox.t()) :: non_neg_integer()
  def waiting(mailbox), do: Mailbox.waiting(entry(name: "", kind: :gateway, mailbox: mailbox))

  @doc """
  Classifies the result of a lookup. One of our agents is `:exported` or `:hidden`, and a peer's
  agent is `:peer`.
  """
  @spec kind(Entry.t() | nil) :: :exported | :hidden | :peer | :home | :none
  def kind(entry(kind: :gateway)), do: :peer
  def kind(entry(kind: :alias)), do: :home
  def kind(entry(exported?: true)), do: :exported
  def kind(entry(exported?: false)), do: :hidden
  def kind(nil), do: :none

  @doc "Looks a name up, and classifies it as `kind/1` does."
  @spec kind(Config.t(), String.t()) :: :exported | :hidden | :peer | :home | :none
  def kind(platform, name), do: kind(Names.lookup(platform, name))
end
