<?php
// Sends what the purging plug-ins send when a post is saved. The file "purger" says which of them.
$purger = @file_get_contents(getenv('SITE_FOLDER') . '/purger');

function ask_the_cache(string $method, string $target, string ...$fields): void
{
    $cache = stream_socket_client('tcp://' . getenv('SITE_CACHE'));
    fwrite($cache, implode("\r\n", ["$method $target HTTP/1.1", 'Host: site.test', 'Connection: close', ...$fields, '', '']));
    stream_set_timeout($cache, 10);
    stream_get_contents($cache);
}

// Like the plug-ins, these two stay off unless the cache announces itself.
if ($purger === 'tags' && !str_contains($_SERVER['HTTP_SURROGATE_CAPABILITY'] ?? '', 'tags/1')) {
    return;
}
if ($purger === 'litespeed' && empty($_SERVER['HTTP_X_LSCACHE'])) {
    return;
}

add_action('template_redirect', function () use ($purger) {
    $id = get_queried_object_id();
    if ($purger === 'tags') {
        header("X-Cache-Tags: site-1,p-$id,pt-post");
    } elseif ($purger === 'litespeed') {
        header('X-LiteSpeed-Cache-Control: ' . (is_user_logged_in() ? 'private,max-age=1800' : 'public,max-age=604800'));
        header("X-LiteSpeed-Tag: a1b_,a1b_Po.$id");
    }
});

add_action('post_updated', function (int $id) use ($purger) {
    $path = wp_make_link_relative(get_permalink($id));
    match ($purger) {
        'url' => ask_the_cache('PURGE', $path, 'X-Purge-Method: default'),
        'prefix' => ask_the_cache('PURGE', "$path.*", 'X-Purge-Method: regex'),
        'site' => ask_the_cache('PURGE', '/.*', 'X-Purge-Method: regex'),
        'tags' => ask_the_cache('PURGE', '/', 'X-Purge-Method: tags', "X-Cache-Tags-Pattern: p-$id|feed"),
        'nginx' => ask_the_cache('GET', "/purge$path"),
        'nginx-all' => ask_the_cache('PURGE', '/purgeall'),
        'litespeed' => header("X-LiteSpeed-Purge: public,a1b_Po.$id,a1b_F;private,*"),
        false => null,
    };
});
